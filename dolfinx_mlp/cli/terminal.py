"""What the commands write to standard error: one-line messages and a progress bar."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

BAR = 24
REDRAW_SECONDS = 0.2


def say(message: str) -> None:
    """Write `message` as one line, with no control characters from a file that it quotes."""
    if sys.stderr is not None:
        line = "".join(c if c.isprintable() else " " for c in message)
        start = _blank() if sys.stderr.isatty() else ""
        print(f"{start}dolfinx-mlp: {line}", file=sys.stderr, flush=True)


@contextmanager
def progress(task: str, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal while the block runs, and yield a function for the share done.

    A thread draws it, so that it also moves during one long call, such as a compilation.
    """
    shares: list[float] = []
    if not (shown and sys.stderr is not None and sys.stderr.isatty()):
        yield shares.append
        return
    start, finished = time.monotonic(), threading.Event()

    def draw() -> None:
        seconds = time.monotonic() - start
        sweep = " " * (int(seconds / REDRAW_SECONDS) % (BAR - 2)) + "###"
        bar = "#" * round(BAR * shares[-1]) if shares else sweep
        line = f"{task} [{bar:{BAR}}] {seconds:.0f} s"
        print("\r" + line[: _width()], end="", file=sys.stderr, flush=True)

    def keep_drawing() -> None:
        while not finished.wait(REDRAW_SECONDS):
            draw()

    draw()
    thread = threading.Thread(target=keep_drawing, daemon=True)
    thread.start()
    try:
        yield shares.append
    finally:
        finished.set()
        thread.join()
        print(_blank(), end="", file=sys.stderr, flush=True)


def _width() -> int:
    return min(shutil.get_terminal_size().columns - 1, 2 * BAR)


def _blank() -> str:
    return f"\r{' ' * _width()}\r"

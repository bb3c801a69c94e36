"""What a terminal gets: one-line messages, a progress bar, and names that stay text."""

import os
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

BAR = 24
REDRAW_SECONDS = 0.2
# Work that is over by then shows no bar.
PATIENCE_SECONDS = 1.0
# How MPICH, Open MPI, other PMIx launchers and Slurm tell a process its rank.
RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
# What a terminal obeys, what breaks or reverses a line, and what UTF-8 or XML cannot hold.
NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

ALREADY_SAID: set[str] = set()
_drawing = threading.Lock()


def is_first_rank() -> bool:
    """Whether this process speaks for all. Asking MPI would start it."""
    return next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), "0") == "0"


def escaped(name: str, spared: str = "") -> str:
    """`name` with its control characters as Python writes them, except for the `spared` ones."""
    return NOT_TEXT.sub(
        lambda match: match[0] if match[0] in spared else ascii(match[0])[1:-1], name
    )


def say_once(message: str) -> None:
    """Tell the person who waits, on the process's own standard error or in a notebook."""
    if message in ALREADY_SAID:
        return
    ALREADY_SAID.add(message)
    stream = sys.stderr if "ipykernel" in sys.modules else sys.__stderr__
    if stream is not None and is_first_rank():
        with suppress(OSError, ValueError):
            start = _blank() if stream.isatty() else ""
            print(f"{start}dolfinx-mlp: {message}", file=stream, flush=True)


def say(message: str) -> None:
    """Write `message` as one line, with no control characters from a file that it quotes."""
    if sys.stderr is not None:
        line = "".join(c if c.isprintable() else " " for c in message)
        start = _blank() if sys.stderr.isatty() else ""
        print(f"{start}dolfinx-mlp: {line}", file=sys.stderr, flush=True)


@contextmanager
def progress(task: str, shown: bool = True, delay: float = 0) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal while the block runs, and yield a function for the share done.

    A thread draws it, so that it also moves during one long call, such as a compilation. It
    appears after `delay` seconds, and not within another bar.
    """
    shares: list[float] = []
    shown = shown and sys.stderr is not None and sys.stderr.isatty() and is_first_rank()
    if not (shown and _drawing.acquire(blocking=False)):
        yield shares.append
        return
    start = time.monotonic()
    finished = threading.Event()

    def draw() -> None:
        if (seconds := time.monotonic() - start) < delay:
            return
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
        _drawing.release()
        if time.monotonic() - start >= delay:
            print(_blank(), end="", file=sys.stderr, flush=True)


def _width() -> int:
    return min(shutil.get_terminal_size().columns - 1, 2 * BAR)


def _blank() -> str:
    return f"\r{' ' * _width()}\r"

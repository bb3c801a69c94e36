"""Running a command, so that whatever goes wrong is one line and a status."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dolfinx_mlp.api import load
from dolfinx_mlp.cli.arguments import UsageError, parse_arguments
from dolfinx_mlp.cli.evaluate import ALL_TIMES, evaluate
from dolfinx_mlp.errors import Error, StorageError
from dolfinx_mlp.network.whole import Network
from dolfinx_mlp.terminal import progress, say

FAILED = 1
MISUSED = 2
# These are what a shell reports for SIGINT and SIGPIPE.
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            _run(arguments)
    except UsageError as error:
        return _fail(MISUSED, error)
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "Interrupted.")
    except BrokenPipeError:
        return _fail(PIPE_CLOSED, "The output was closed before all of it was written.")
    except Error as error:
        return _fail(FAILED, error)
    except UnicodeEncodeError as error:
        fault = f"The output is {error.encoding}, which has no {error.object[error.start]!a}"
        return _fail(FAILED, f"{fault}. Set PYTHONIOENCODING=utf-8.")
    except OSError as error:
        return _fail(FAILED, f"{error.filename or 'Output'}: {error.strerror or error}.")
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        return _fail(FAILED, f"{error!r}. Set PYTHONDEVMODE=1 to see where it came from.")
    return 0


def _run(arguments: Sequence[str] | None) -> None:
    options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
    if sys.stdout is None:
        raise StorageError("Standard output is closed. Send it to a file or a terminal.")
    command = options.pop("command")
    if command is evaluate:
        options["is_time_given"] = options["time"] is not None
        options["at_all_times"] = options["time"] == ALL_TIMES
        if options["at_all_times"]:
            options["time"] = None
    if "network" in options:
        options["network"] = _load(options["network"], options.pop("time"), options.get("output"))
    command(**options)
    sys.stdout.flush()


def _load(folder: str, time: float | None, output: Path | None) -> Network:
    if time is not None and output is not None and output.suffix.lower() == ".pvd":
        raise UsageError("A .pvd file has all times. For one time, export to .vtu.")
    with progress("Loading"):
        network = load(folder)
        return network if time is None else network.at(time)


def _fail(status: int, message: object) -> int:
    with suppress(OSError):
        say(f"error: {message}")
    for stream in filter(None, [sys.stdout, sys.stderr]):
        try:
            stream.flush()
        except OSError:
            # Python flushes once more as it exits, and would complain in its own words.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return status

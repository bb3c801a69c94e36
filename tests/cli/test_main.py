"""The command as a process: its statuses, its streams and what it imports."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import pytest

import dolfinx_mlp as dm
from dolfinx_mlp.kernels.jit import NOTICE

COMMAND = [sys.executable, "-m", "dolfinx_mlp"]


def test_info(run, square):
    result = run("info", square)
    assert result.out.startswith(str(dm.load(square)))
    assert result.out.splitlines()[-1].split() == ["y", "0.0", "to", "1.0"]
    assert "  range         0 to 3\n" in result.out


def test_info_gives_the_range_of_a_norm(run, saved):
    network = saved(2, lambda x: x * (0.6 - x) + [0, 1])
    assert "  range         0.6 to 1.161 in norm\n" in run("info", network).out


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "solve u",
        "eval",
        "eval u --out=0",
        "eval u --outside=far",
        "eval u --separator=ab",
        "eval u --decimal=dot",
        "plot u u.png --at=z",
        "plot u u.png --component=x",
    ],
)
def test_misuse(run, arguments):
    run(*arguments.split()).refused("--help", status=2)


def test_missing_and_damaged_files(run, square):
    run("info", "absent\n.mlp").refused("absent", "does not exist")
    run("eval", square, "absent.csv").refused("absent.csv", "cannot be read")
    Path("manifest.json").write_text("{")
    run("info", ".").refused("manifest.json")


def test_only_the_core_is_needed(square, tmp_path):
    absent = ["dolfinx", "ufl", "basix", "mpi4py", "matplotlib", "onnx", "torch", "jax", "tqdm"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
from dolfinx_mlp.cli.main import main
commands = [["info"], ["eval"], ["export", "u.npz"], ["plot", "u.png"]]
print([main([name, sys.argv[1], *rest]) for name, *rest in commands])
"""
    command = [sys.executable, "-c", script, square]
    result = subprocess.run(command, input="0,0\n", capture_output=True, text=True, cwd=tmp_path)
    assert result.stdout.endswith("[0, 0, 0, 1]\n")
    assert 'pip install ".[plot]"' in result.stderr


@pytest.mark.parametrize("status", [130, 141], ids=["Ctrl-C", "closed pipe"])
def test_stopped_while_writing(square, status):
    with subprocess.Popen(
        [*COMMAND, "eval", square],
        stdin=PIPE,
        stdout=PIPE,
        stderr=PIPE,
        # A shell starts its background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # More than a pipe holds, so the command cannot finish by itself.
        process.stdin.write(b"0.1,0.2\n" * 100_000)
        process.stdin.close()
        header = process.stdout.readline()
        # Only a command that has ended gives no line, and only then does reading its errors end.
        assert header, process.stderr.read()
        assert header == b"x,y,u\n"
        if status == 130:
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        message = process.stderr.read()
    assert process.returncode == status
    # With an empty cache, the notice about compiling comes first.
    message = message.removeprefix(f"dolfinx-mlp: {NOTICE}\n".encode())
    assert message.startswith(b"dolfinx-mlp: error: ") and message.count(b"\n") == 1


def test_a_terminal_gets_a_bar_that_is_then_erased(square):
    screen, terminal = pty.openpty()
    command, shown = [*COMMAND, "eval", square], b""
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=terminal) as process:
        os.close(terminal)
        process.stdin.write(b"0,0\n")
        process.stdin.close()
        with suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while piece := stream.read(4096):
                shown += piece
        assert process.stdout.read().startswith(b"x,y,u\n0.0,0.0,")
    assert b"\rReading [" in shown and b"\rWriting [" in shown
    assert shown.endswith(b" \rdolfinx-mlp: 0 of 1 points are outside the mesh.\r\n")

"""The commands and their options."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from dolfinx_mlp import __version__
from dolfinx_mlp.arrays import Json
from dolfinx_mlp.cli.compile import compile_kernels
from dolfinx_mlp.cli.evaluate import ALL_TIMES, evaluate
from dolfinx_mlp.cli.files import export, plot
from dolfinx_mlp.cli.info import info
from dolfinx_mlp.errors import InputError

TAKE_NUMBERS = ("--time", "--outside", "--within", "--component", "--line", "--compress")
NUMBERS = re.compile(r"-?(inf|[0-9.][-+0-9.,:eE ]*)")


class UsageError(InputError):
    """The command line itself is wrong."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parse_arguments(arguments: Sequence[str]) -> Json:
    """A `command`, the `network`'s path, and that command's keyword arguments."""
    top, commands = _parsers()
    arguments = _with_numbers_joined(arguments)
    if arguments and arguments[0] in commands:
        # Only this way may an option stand before a file name that can be left out.
        return vars(commands[arguments[0]].parse_intermixed_args(arguments[1:]))
    return vars(top.parse_args(arguments))


def _with_numbers_joined(arguments: Sequence[str]) -> list[str]:
    """Join a number such as -1e-3 to its option, or argparse would take it for one.

    The two ends of a line may come as two arguments.
    """
    joined: list[str] = []
    for argument in arguments:
        last = joined[-1] if joined else ""
        if last in TAKE_NUMBERS and NUMBERS.fullmatch(argument):
            joined[-1] += f"={argument}"
        elif last.startswith("--line=") and ":" not in last and NUMBERS.fullmatch(argument):
            joined[-1] += f":{argument}"
        else:
            joined.append(argument)
    return joined


def _time_or_all(text: str) -> float | str:
    try:
        return text if text == ALL_TIMES else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor {ALL_TIMES}") from None


def _parsers() -> tuple[ArgumentParser, Mapping[str, ArgumentParser]]:
    # With abbreviations, every prefix of an option would be part of the interface.
    top = _Parser("dolfinx-mlp", description="Work with a saved network.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(required=True, title="commands")

    def command(name: str, function: Callable[..., None]) -> Callable[..., object]:
        summary = function.__doc__
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("network", help="the folder that net.save() wrote")
        if function is evaluate:
            meaning = "in a series, or all for each of its times (default: its last)"
            sub.add_argument("--time", type=_time_or_all, metavar="T", help=meaning)
        else:
            meaning = "in a series (default: its last)"
            sub.add_argument("--time", type=float, metavar="T", help=meaning)
        sub.set_defaults(command=function)
        return sub.add_argument

    command("info", info)

    add = command("eval", evaluate)
    add("points", nargs="?", default="-", help="a CSV or .npy file (default: standard input)")
    add(
        "--outside",
        type=_outside,
        default="nan",
        metavar="NUMBER|nearest|raise",
        help="what points outside the mesh get (default: nan)",
    )
    add(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="the coordinates' columns, by name or by number from 1",
    )
    add(
        "--within",
        type=float,
        default=0.0,
        metavar="DISTANCE",
        help="points this near take the nearest value",
    )
    add(
        "--keep",
        action="store_true",
        help="repeat the input's other columns, before the coordinates",
    )
    add("--separator", type=_separator, metavar="CHARACTER|tab|blank", help="what splits a row")
    add("--decimal", type=_decimal, metavar="point|comma", help="the decimal mark")

    add = command("plot", plot)
    add("output", type=Path, help="the picture: .png, .pdf, .svg, ...")
    add("--field", metavar="NAME", help="one named field (default: each beside the other)")
    add("--component", type=_index, metavar="I[,J]", help="counted from 0 (default: the norm)")
    add("--part", choices=["real", "imag", "abs"], help="of complex values (default: abs)")
    add("--at", type=_levels, metavar="AXIS=VALUE", help="the slice (default: z in the middle)")
    add("--line", type=_line, metavar="X,Y:X,Y", help="the values along this segment instead")

    add = command("export", export)
    add("output", type=Path, help="a .onnx model, a .vtu or .pvd file, or the matrices as .npz")
    add(
        "--outside",
        type=float,
        default=float("nan"),
        metavar="NUMBER",
        help="ONNX: what points outside the mesh get (default: nan)",
    )
    add(
        "--no-routed",
        dest="routed",
        action="store_false",
        help="ONNX: multiply out both hidden layers, with no search for the active neurons",
    )
    add(
        "--dtype", choices=["float32", "float64"], default="float64", help="ONNX (default: float64)"
    )
    add(
        "--compress",
        type=float,
        metavar="TOLERANCE",
        help="ONNX and .npz: a small perceptron, whose error is proved to be within this share",
    )

    summary = compile_kernels.__doc__
    compiling = commands.add_parser(
        "compile", help=summary, description=summary, allow_abbrev=False
    )
    compiling.set_defaults(command=compile_kernels)
    return top, commands.choices


def _outside(text: str) -> float | str:
    try:
        return text if text in ("nearest", "raise") else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number, nearest or raise") from None


def _separator(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "blank": " "}.get(text, text)
    if len(character) != 1 or character.isalnum() or character in '".+-\r\n':
        raise ArgumentTypeError(f"{text!r} is not tab, blank or a character that can split numbers")
    return character


def _decimal(text: str) -> str:
    if text not in ("point", "comma", ".", ","):
        raise ArgumentTypeError(f"{text!r} is neither point nor comma")
    return {"point": ".", "comma": ","}.get(text, text)


def _index(text: str) -> list[int]:
    try:
        return [int(index) for index in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like 0 or 0,1") from None


def _levels(text: str) -> dict[str, float]:
    try:
        pairs = [pair.split("=") for pair in text.split(",")]
        return {axis.strip(): float(level) for axis, level in pairs}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like z=0.5") from None


def _line(text: str) -> list[list[float]]:
    try:
        ends = [[float(number) for number in end.split(",")] for end in text.split(":")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like 0,0.5:1,0.5") from None
    half = len(ends[0]) // 2
    return [ends[0][:half], ends[0][half:]] if len(ends) == 1 else ends

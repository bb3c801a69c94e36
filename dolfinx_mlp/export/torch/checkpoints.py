"""What a `state_dict` must be like, and how those of earlier releases are brought up to date."""

import zlib
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.mapped import PIECE_PREFIX, Mapped
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program
from dolfinx_mlp.export.search.buckets import Search
from dolfinx_mlp.locate.grids import MAX_LEVELS
from dolfinx_mlp.tolerances import WITNESS, WITNESS_IN_SINGLE

State = dict[str, Tensor]

# Release 0.2 took up to this many Newton steps.
RELEASED_STEPS = 41
SEARCH_PREFIXES = ("grid_", "bucket_", "list_", PIECE_PREFIX, "signature")


def signature_of(program: Program) -> int:
    """What a `state_dict` holds of the program that gives its arrays their meaning."""
    return zlib.crc32(program.signature.encode())


def check_rounding(program: Program, state: State) -> None:
    """Refuse a `state` whose hidden layers have been rounded, unless by a cast of their module."""
    has_single_tables = False
    for name, tensor in state.items():
        is_single = tensor.is_floating_point() and read_dtype(tensor.dtype) == "float32"
        has_single_tables |= is_single and name not in ("weight", "dofs")
    witness = float(state["witness"]) if "witness" in state else None
    if has_single_tables or witness == WITNESS_IN_SINGLE:
        program.require_single()
    allowed = [WITNESS_IN_SINGLE] if has_single_tables else [WITNESS_IN_SINGLE, WITNESS, None]
    if witness not in allowed:
        raise InputError(
            "The hidden layers in this state_dict have been rounded too far, or only in part, "
            "and would give wrong values. Cast the module, and not its state_dict."
        )


def for_this_program(program: Program, state: State, tables: State) -> State:
    """`state`, or if it has an earlier release's search in these cells, with that of `tables`."""
    if "signature" not in state or int(state["signature"]) == signature_of(program):
        return state
    if not (_is_earlier_search(program, state) and _has_same_cells(state, tables)):
        raise InputError(
            "This state_dict is from an export of another mesh, degree, construction or form. "
            "Load it into an export of the network that it came from."
        )
    kept = {name: own for name, own in state.items() if not name.startswith(SEARCH_PREFIXES)}
    return kept | {name: own for name, own in tables.items() if name.startswith(SEARCH_PREFIXES)}


def _is_earlier_search(program: Program, state: State) -> bool:
    """Whether `state` is of this program with another search. It holds only a checksum of that."""
    form = program.form
    if not (isinstance(form, Mapped) and {"list_rows", "bucket_cells"} <= state.keys()):
        return False
    length = len(state["list_rows"]) * state["bucket_cells"].shape[1]
    for levels, steps in product(range(1, MAX_LEVELS + 1), range(1, RELEASED_STEPS + 1)):
        earlier = replace(form, search=Search(levels, length), steps=steps)
        if signature_of(replace(program, form=earlier)) == int(state["signature"]):
            return True
    return False


def _has_same_cells(state: State, tables: State) -> bool:
    for name in ("centre", "frames", "maps"):
        if name not in state or state[name].shape != tables[name].shape:
            return False
        theirs = state[name].to("cpu", torch.float32)
        ours = tables[name].to("cpu", torch.float32)
        rounding = torch.finfo(torch.float32).eps * float(ours.abs().max())
        if not torch.allclose(theirs, ours, rtol=0, atol=rounding):
            return False
    return True

"""The `state_dict`s of release 0.2, whose search in mapped cells has been replaced."""

from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from dolfinx_mlp.export.mapped import PIECE_PREFIX, Mapped
from dolfinx_mlp.export.program import Program
from dolfinx_mlp.export.search.buckets import Search
from dolfinx_mlp.locate.grids import MAX_LEVELS

State = dict[str, Tensor]

# That release took up to this many Newton steps.
RELEASED_STEPS = 41
SEARCH_PREFIXES = ("grid_", "bucket_", "list_", PIECE_PREFIX, "signature")


def with_new_search(program: Program, state: State, tables: State) -> State | None:
    """`state` with the search in `tables`; None unless it is this `program` with an earlier one."""
    if not (_is_earlier_search(program, state) and _has_same_cells(state, tables)):
        return None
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
        if replace(program, form=earlier).checksum == int(state["signature"]):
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

"""What a `state_dict` must be like."""

from torch import Tensor

from dolfinx_mlp.errors import InputError
from dolfinx_mlp.export.precision import read_dtype
from dolfinx_mlp.export.program import Program
from dolfinx_mlp.released.checkpoints import with_new_search
from dolfinx_mlp.tolerances import WITNESS, WITNESS_IN_SINGLE

State = dict[str, Tensor]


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
    if "signature" not in state or int(state["signature"]) == program.checksum:
        return state
    upgraded = with_new_search(program, state, tables)
    if upgraded is None:
        raise InputError(
            "This state_dict is from an export of another mesh, degree, construction or form. "
            "Load it into an export of the network that it came from."
        )
    return upgraded

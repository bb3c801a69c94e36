"""One file for each construction. Each makes a list of regions, and nothing else."""

from dolfinx_mlp.construct.constructions.auto import auto
from dolfinx_mlp.construct.constructions.averaged import averaged
from dolfinx_mlp.construct.constructions.half_open import half_open
from dolfinx_mlp.construct.constructions.interior import interior
from dolfinx_mlp.construct.constructions.prescribed_skeleton import prescribed_skeleton
from dolfinx_mlp.construct.constructions.zero_skeleton import zero_skeleton
from dolfinx_mlp.construct.regions import Construction, Request
from dolfinx_mlp.errors import InputError, InputTypeError

CONSTRUCTIONS = {
    "auto": Construction(auto),
    "half-open": Construction(half_open),
    "interior": Construction(interior, covers_boundary=False),
    "zero-skeleton": Construction(zero_skeleton),
    "prescribed-skeleton": Construction(prescribed_skeleton, takes_skeleton=True),
    "averaged": Construction(averaged, needs_conforming=False),
}


def choose_construction(request: Request) -> Construction:
    """The construction that the user has named."""
    name, skeleton = request.construction, request.skeleton
    if not isinstance(name, str) or name not in CONSTRUCTIONS:
        raise InputError(f"construction must be one of {list(CONSTRUCTIONS)}, not {name!r}.")
    if skeleton is not None and not callable(skeleton):
        raise InputTypeError(f"skeleton must be a function of (x, simplices), not {skeleton!r}.")
    if skeleton is not None and not CONSTRUCTIONS[name].takes_skeleton:
        raise InputError(
            f'skeleton has no effect on construction "{name}". Use "prescribed-skeleton".'
        )
    return CONSTRUCTIONS[name]

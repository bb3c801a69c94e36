"""The constructions by name. Each makes a list of regions, and nothing else."""

from dolfinx_mlp.construct.constructions.closures import (
    auto,
    averaged,
    half_open,
    interior,
    zero_skeleton,
)
from dolfinx_mlp.construct.constructions.prescribed_skeleton import prescribed_skeleton
from dolfinx_mlp.construct.constructions.watertight import watertight
from dolfinx_mlp.construct.local_mesh import LocalMesh
from dolfinx_mlp.construct.regions import Construction, Request
from dolfinx_mlp.errors import InputError, InputTypeError

NO_SIDES = "it closes each facet on the side of one point, and their facets have no two sides"
NO_PLANES = "it rests on the planes of the facets, and they have none"
CONSTRUCTIONS = {
    "auto": Construction(auto, where_cells_cross="averaged"),
    "half-open": Construction(half_open, not_embedded=NO_SIDES, not_mapped=NO_PLANES),
    "interior": Construction(
        interior, covers_boundary=False, not_embedded=NO_SIDES, not_mapped=NO_PLANES
    ),
    "zero-skeleton": Construction(zero_skeleton),
    "prescribed-skeleton": Construction(
        prescribed_skeleton, takes_skeleton=True, not_mapped=NO_PLANES
    ),
    "watertight": Construction(watertight, not_embedded=NO_SIDES, not_mapped=NO_PLANES),
    "averaged": Construction(averaged, needs_conforming=False),
}


def check_suitable(name: str, mesh: LocalMesh) -> None:
    """Refuse a construction that makes no sense for the cells of `mesh`."""
    construction = CONSTRUCTIONS[name]
    if mesh.maps and construction.not_mapped:
        fault = f"curved or not affine: {construction.not_mapped}"
    elif mesh.is_embedded and construction.not_embedded:
        fault = f"embedded in a larger space: {construction.not_embedded}"
    else:
        return
    raise InputError(
        f'Construction "{name}" cannot serve cells that are {fault}. Use "auto" or "averaged".'
    )


def choose_construction(request: Request) -> Construction:
    """The construction that the user has named."""
    name = request.construction
    skeleton = request.skeleton
    if not isinstance(name, str) or name not in CONSTRUCTIONS:
        raise InputError(f"construction must be one of {list(CONSTRUCTIONS)}, not {name!r}.")
    if skeleton is not None and not callable(skeleton):
        raise InputTypeError(f"skeleton must be a function of (x, simplices), not {skeleton!r}.")
    if skeleton is not None and not CONSTRUCTIONS[name].takes_skeleton:
        raise InputError(
            f'skeleton has no effect on construction "{name}". Use "prescribed-skeleton".'
        )
    return CONSTRUCTIONS[name]

"""The stated limits, each checked before anything is allocated."""

import os
from contextlib import suppress
from decimal import Decimal
from math import comb
from pathlib import Path

from dolfinx_mlp.errors import InputError, SizeError

MAX_DIM = 8
# Interpolation on the equispaced lattice costs five digits here, and doubles with each degree.
MAX_DEGREE = 20
# The reference matrices are dense and square in the number of lattice points.
MAX_LATTICE = 2000
# A box's or a mapped cell's own lattice is never solved for, and may be larger.
MAX_CELL_LATTICE = 10**4
# Newton's step is unrolled for each order, and in 3D compiling it would take minutes past this one.
MAX_SOLID_ORDER = 10
# Finding Gauss points takes a second here, and that time grows as the square of the degree.
MAX_QUADRATURE_DEGREE = 10**4
# One rank numbers its own facets and neurons with 32 bits. Global numbers have 64.
MAX_LOCAL_FACETS = 2**30
# Squares and reciprocals of coordinates and heights must stay within float64.
MAX_COORDINATE = 1e100
MEMORY_VARIABLE = "DOLFINX_MLP_MAX_BYTES"
OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


def check_space(dim: int, degree: int) -> None:
    """Refuse a polynomial space beyond the limits."""
    if dim > MAX_DIM:
        raise InputError(
            f"Dimension {dim} is beyond the limit of {MAX_DIM}: each cell would have "
            f"2^{dim + 1} - 1 subsimplices. Convert a slice of lower dimension."
        )
    size = comb(dim + degree, dim)
    if degree > MAX_DEGREE or size > MAX_LATTICE:
        raise InputError(
            f"Degree {degree} in dimension {dim} needs {size} neurons per cell; the limits are "
            f"degree {MAX_DEGREE} and {MAX_LATTICE} neurons. Interpolate into a lower degree."
        )


def check_lattice(degree: int, size: int) -> None:
    """Refuse a cell's lattice of `size` points beyond the limits."""
    if degree > MAX_DEGREE or size > MAX_CELL_LATTICE:
        raise InputError(
            f"On these cells the function has degree {degree}, with {size} values per cell; the "
            f"limits are {MAX_DEGREE} and {MAX_CELL_LATTICE}. Convert it with a lower degree=."
        )


def check_geometry_order(order: int, cell_dim: int) -> None:
    """Refuse curved cells of an order beyond the limits."""
    highest = MAX_SOLID_ORDER if cell_dim == 3 else MAX_DEGREE
    if order > highest:
        raise InputError(
            f"The mesh has curved cells of order {order}, and the limit in {cell_dim}D is "
            f"{highest}. Interpolate its geometry at a lower order."
        )


def check_quadrature_degree(degree: int) -> None:
    """Refuse a rule whose points would take too long to find."""
    if degree > MAX_QUADRATURE_DEGREE:
        raise InputError(
            f"A quadrature of degree {degree} is beyond the limit of {MAX_QUADRATURE_DEGREE}. "
            "Lower the degree: twice that of the network integrates its square."
        )


def check_cell_count(cells: int, facets_per_cell: int) -> None:
    """Refuse more cells than one process can number."""
    if cells * facets_per_cell >= MAX_LOCAL_FACETS:
        raise SizeError(
            f"{cells} cells in one process are beyond the limit of "
            f"{MAX_LOCAL_FACETS // facets_per_cell}. Spread them over more ranks."
        )


def check_memory(needed: int, what: str, way_out: str) -> None:
    """Refuse to allocate `needed` bytes if that is over half the memory that this process has."""
    allowed = _allowed_bytes()
    if needed > allowed:
        # A count that follows from a user's number may be too large for a float.
        gigabytes = Decimal(int(needed)) / 10**9
        raise SizeError(
            f"{what} would need {gigabytes:.3g} GB, over the limit of {allowed / 1e9:.3g} GB. "
            f"{way_out}, or raise the limit with {MEMORY_VARIABLE}."
        )


def _allowed_bytes() -> float:
    if setting := os.environ.get(MEMORY_VARIABLE):
        try:
            return float(setting)
        except ValueError:
            raise InputError(f"{MEMORY_VARIABLE} must be a number, not {setting!r}.") from None
    if not hasattr(os, "sysconf"):
        return 8e9
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]) / 2


def _cgroup_limits() -> list[int]:
    """The memory limits of a container or batch job: its control group's, and those above it."""
    files = []
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # Version 2 has one tree, and names no controller.
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                own = Path(path.lstrip("/"))
                files += [CGROUP_ROOT / controllers / group / name for group in (own, *own.parents)]
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # not mounted here, or "max"
            limits.append(int(file.read_text()))
    return limits

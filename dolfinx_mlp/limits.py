"""The stated limits, each checked before anything is allocated."""

import os
from math import comb

from dolfinx_mlp.errors import InputError, SizeError

MAX_DIM = 8
# Interpolation on the equispaced lattice costs five digits here, and doubles with each degree.
MAX_DEGREE = 20
# The reference matrices are dense and square in the number of lattice points.
MAX_LATTICE = 2000
# One rank numbers its own facets and neurons with 32 bits. Global numbers have 64.
MAX_LOCAL_FACETS = 2**30
# Squares and reciprocals of coordinates and heights must stay within float64.
MAX_COORDINATE = 1e100
MEMORY_VARIABLE = "DOLFINX_MLP_MAX_BYTES"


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


def check_cell_count(cells: int, dim: int) -> None:
    """Refuse more cells than one process can number."""
    if cells * (dim + 1) >= MAX_LOCAL_FACETS:
        raise SizeError(
            f"{cells} cells in one process are beyond the limit of "
            f"{MAX_LOCAL_FACETS // (dim + 1)}. Spread them over more ranks."
        )


def check_memory(needed: int, what: str, way_out: str) -> None:
    """Refuse to allocate `needed` bytes if that is over half the machine's memory."""
    allowed = _allowed_bytes()
    if needed > allowed:
        raise SizeError(
            f"{what} would need {needed / 1e9:.3g} GB, over the limit of {allowed / 1e9:.3g} GB. "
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
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2

"""Whether two meshes cover the same domain, from what their cuts have found."""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.cuts.coverage import Coverage, coverage_of
from dolfinx_mlp.cuts.overlap import Division
from dolfinx_mlp.domain.rules import points_per_axis, reference_rule
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.evaluate.sites import find_sites
from dolfinx_mlp.mesh.mesh import Mesh
from dolfinx_mlp.ranks.team import Team, larger
from dolfinx_mlp.tables import Tables
from dolfinx_mlp.tolerances import CUT_ROUNDING, SENSITIVITY

# A fit to less of a cell than this share says little about the rest.
LEAST_COVERED = 0.25


def compare_outlines(
    partition: Partition,
    new_team: Team,
    new: Tables,
    planned: list[Division],
    covered: tuple[Array, Array],
    may_differ: bool,
) -> tuple[Array, bool]:
    """Refuse meshes that differ, unless they may. Collective.

    Args:
        covered: The volume that the cuts have found of each old cell, and of each new one.

    Returns:
        Which of the new cells lie wholly in the old mesh, and whether all old cells lie in the new.
    """
    teams = (partition.team, new_team)
    everyone = larger(*teams)
    old = partition.tables
    zone = max(old.description.flatness, new.description.flatness)
    is_mapped = bool(old.mesh.degree or new.mesh.degree)
    is_curved = any(division.is_curved for division in planned)
    in_old = _of_one_copy(partition.team, new_team, covered[0])
    of_old = coverage_of(old.mesh, planned[0].divisions, in_old, zone, is_mapped)
    of_new = coverage_of(new.mesh, planned[1].divisions, covered[1], zone, is_mapped)
    with everyone.together():
        _check_cells(of_old, of_new, is_mapped)

    is_filled = ~of_new.is_partial
    if is_curved:
        # Two ways to make one curved boundary straight leave slivers between them.
        doubtful = np.flatnonzero(~is_filled)
        is_filled[doubtful] = _are_inside(partition, new, doubtful)
        with everyone.together():
            if (is_filled & (of_new.covered < LEAST_COVERED * of_new.volumes)).any():
                raise InputError(
                    "V has cells at a curved boundary that are too thin for straight cuts of the "
                    "network's cells. Refine the network's mesh there, or leave out conserve=True."
                )
    shares = []
    for team, coverage, is_partial in (
        (partition.team, of_old, of_old.is_partial),
        (new_team, of_new, ~is_filled),
    ):
        lacking = (coverage.volumes - coverage.covered)[is_partial].sum()
        lacking, volume = team.allreduce([lacking, coverage.volumes.sum()], "sum")
        shares.append(float(everyone.allreduce(lacking / volume, "max")))

    if is_curved and not shares[1]:
        # The new mesh lies in the old, so the volumes tell what else that has.
        old_volume = _volume(partition.team, old.mesh)
        excess = float(everyone.allreduce(1 - _volume(new_team, new.mesh) / old_volume, "max"))
        size = np.ptp(partition.bounds, axis=0).min()
        is_same = abs(excess) <= CUT_ROUNDING + SENSITIVITY * zone / size
        shares = [0.0, 0.0] if is_same else [max(excess, 0), max(-excess, 0)]
    if any(shares) and not may_differ:
        raise InputError(_difference(*shares))
    return is_filled, not shares[0]


def _of_one_copy(old_team: Team, new_team: Team, covered: Array) -> Array:
    """What is `covered` of the old cells, if either mesh is whole on each rank. Collective."""
    if old_team.size < new_team.size:
        new_team.check_same(len(covered), "The number of the network's cells")
        return new_team.allreduce(covered, "sum")
    return covered * new_team.size / old_team.size


def _check_cells(of_old: Coverage, of_new: Coverage, is_mapped: bool) -> None:
    if not (of_new.volumes > 0).all():
        raise InputError("The mesh of V has a cell without volume. Remove it.")
    # The straight pieces of a mapped cell may overlap a little, though it is not folded.
    for coverage, other in ((of_old, "V"), (of_new, "the network")):
        if coverage.is_doubled.any() and not is_mapped:
            raise InputError(
                f"The cells of {other} overlap each other, so an integral would count twice. "
                "Untangle that mesh, or leave out conserve=True."
            )


def _are_inside(partition: Partition, tables: Tables, cells: Array) -> Array:
    """Whether a lattice of points in each of some `cells` lies in the partition's. Collective."""
    mesh = tables.mesh
    forms = mesh.shape.lattice(2 * max(mesh.degree, partition.tables.mesh.degree) + 1)
    points = mesh.maps_of(cells).positions(forms).reshape(-1, mesh.points.shape[1])
    sites = find_sites(partition, points, np.nan, tables.description.flatness)
    return sites.is_near.reshape(len(cells), len(forms)).all(axis=1)


def _volume(team: Team, mesh: Mesh) -> float:
    forms, weights = reference_rule(mesh.shape, points_per_axis(mesh, 0))
    return float(team.allreduce((mesh.maps.measures(forms) @ weights).sum(), "sum"))


def _difference(of_old: float, of_new: float) -> str:
    faults = []
    if of_old:
        faults.append(f"{100 * of_old:.3g} % of the network's mesh lies outside that of V")
    if of_new:
        faults.append(f"{100 * of_new:.3g} % of the mesh of V lies outside the network's")
    return (
        f"conserve=True needs two meshes of one domain, and {', and '.join(faults)}. Pass "
        "outside=0 to project what they have in common, with zero elsewhere."
    )

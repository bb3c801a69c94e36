"""Tags on the meshes of `cells.py`, and DOLFINx's integrals with them."""

import dolfinx
import numpy as np
import ufl

from tests.support.cells import nodes_of

LEFT, RIGHT = 4, 2
INTERFACE, LEFT_WALL, INSIDE_LEFT = 10, 11, 12


def centres_of(domain, dim):
    """The mean of the vertices of each of this rank's cells or facets, ghosts included."""
    topology = domain.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(domain, dim, entities)


def tags_of(domain, dim, values):
    tagged = np.flatnonzero(values >= 0).astype(np.int32)
    return dolfinx.mesh.meshtags(domain, dim, tagged, values[tagged].astype(np.int32))


def halved(domain, with_facets=True):
    """Cell tags for a left and a right part, and tags for the facets by what they are to the left.

    A facet has its tag only on the rank that owns it.
    """
    tdim = domain.topology.dim
    middles = np.concatenate(domain.comm.allgather(nodes_of(domain).mean(axis=1)[:, 0]))
    cut = 0.47 * middles.min() + 0.53 * middles.max()
    is_left = centres_of(domain, tdim)[:, 0] < cut
    cell_tags = tags_of(domain, tdim, np.where(is_left, LEFT, RIGHT))
    if not with_facets:
        return cell_tags, None

    centres_of(domain, tdim - 1)
    domain.topology.create_connectivity(tdim, tdim - 1)
    facets = domain.topology.connectivity(tdim, tdim - 1).array
    facets = facets.reshape(len(is_left), -1 if len(is_left) else 0)
    owned = len(nodes_of(domain))
    index_map = domain.topology.index_map(tdim - 1)
    counts = dolfinx.la.vector(index_map, 2)
    np.add.at(counts.array.reshape(-1, 2), (facets[:owned], 1 * is_left[:owned, None]), 1)
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    right, left = counts.array.reshape(-1, 2)[: index_map.size_local].T
    kinds = [(left == 1) & (right == 1), (left == 1) & (right == 0), (left == 2) & (right == 0)]
    values = np.select(kinds, [INTERFACE, LEFT_WALL, INSIDE_LEFT], -1)
    return cell_tags, tags_of(domain, tdim - 1, values)


def integral(form, domain):
    return domain.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def measure(kind, domain, tags, degree):
    return ufl.Measure(kind, domain, subdomain_data=tags, metadata={"quadrature_degree": degree})


def indicator(domain, cell_tags, tag):
    """One in the cells with the `tag`, and zero in the others."""
    chi = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("DG", 0)))
    chi.x.array[chi.function_space.dofmap.list[cell_tags.find(tag), 0]] = 1
    chi.x.scatter_forward()
    return chi

"""Save networks with DOLFINx's values and UFL's derivatives: `save_cases FOLDER`."""

import shutil
import sys
from pathlib import Path

import numpy as np
import ufl

import dolfinx_mlp as dm
from tests.export import training_cases
from tests.export.catalogue import CASES, CELL_CASES, PUBLIC
from tests.support import cells, curved, fem, meshes

MESHES = {
    "interval": meshes.jiggled(1, 5),
    "square": meshes.jiggled(2, 3),
    "holes": meshes.with_holes(2, 2),
    "cube": meshes.jiggled(3, 2),
    "tunnel": meshes.with_holes(3, 1),
}
# Second derivatives of the unrouted form keep points times neurons numbers many times over.
MOST_ROWS = 400


def derivatives(u, barycentric):
    """UFL's gradients and Hessians, from one compiled expression."""
    domain, shape = u.function_space.mesh, u.ufl_shape
    dim = domain.geometry.dim
    if isinstance(ufl.grad(u), ufl.classes.Zero):  # it has no mesh to be evaluated on
        zeros = np.zeros((len(fem.owned_corners(domain)) * len(barycentric), *shape, dim, dim))
        return {"gradients": zeros[..., 0], "hessians": zeros}
    parts = [ufl.grad(u), ufl.grad(ufl.grad(u))]
    entries = [part[i] for part in parts for i in np.ndindex(part.ufl_shape)]
    values = fem.sample_expression(domain, ufl.as_vector(entries), barycentric, u.x.array.dtype)[1]
    first, second = np.split(values, [dim * np.prod(shape, dtype=int)], axis=1)
    return {
        "gradients": first.reshape(-1, *shape, dim),
        "hessians": second.reshape(-1, *shape, dim, dim),
    }


def references(u, mesh, differentiate):
    """Points `x` on every face of every cell, and that cell's `values` and derivatives.

    Rows with the same number in `places` are the same point, seen from different cells.
    `other_values` belong to the DOF vector `other_dofs`.
    """
    dim = u.function_space.mesh.topology.dim
    centres = fem.face_centres(dim)
    x, values = fem.sample(u, centres)
    corners = fem.owned_corners(u.function_space.mesh)
    vertices = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)[1]
    faces = np.sort(np.where(centres > 0, vertices.reshape(-1, 1, dim + 1), -1), axis=2)
    arrays = {
        "x": x,
        "values": values,
        "places": np.unique(faces.reshape(-1, dim + 1), axis=0, return_inverse=True)[1].ravel(),
        "inner": np.tile(centres.all(axis=1), len(corners)),
    }
    if not differentiate:
        return arrays | {"resolution": meshes.resolution(mesh)}
    other = u.copy()
    other.x.array[:] = np.cos(7 * u.x.array)
    arrays |= derivatives(u, centres) | {"other_values": fem.sample(other, centres)[1]}
    step = len(x) // MOST_ROWS + 1
    kept = arrays["places"] % step == 0
    arrays = {key: rows[kept] for key, rows in arrays.items()}
    return arrays | {
        "places": arrays["places"] // step,
        "resolution": meshes.resolution(mesh),
        "dofs": u.x.array,
        "other_dofs": other.x.array,
    }


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    public = {name: (name, ("Lagrange", 2), {}) for name in PUBLIC if meshes.SHARED.is_dir()}
    for name, (mesh_name, element, options) in (CASES | public).items():
        mesh = meshes.shared_mesh(name) if name in public else meshes.shuffled(MESHES[mesh_name])
        dtype = np.complex128 if name.endswith("complex") else np.float64
        u = fem.random_function(fem.to_dolfinx(mesh), element, dtype)
        if name.endswith("given"):
            options = options | {"skeleton": lambda x, simplices: 3 + x}
        shutil.rmtree(folder / f"{name}.mlp", ignore_errors=True)
        dm.convert(u, **options).save(folder / f"{name}.mlp", dofs=name in CASES)
        np.savez(folder / f"{name}.npz", **references(u, mesh, name in CASES))
    for name, (kind, element, construction) in CELL_CASES.items():
        u = fem.random_function(cells.KINDS[kind](), element)
        net, x = dm.convert(u, construction=construction), cells.sample(u.function_space.mesh, u)[0]
        net.save(folder / f"{name}.mlp", dofs=True)
        inner, values = cells.inside(u.function_space.mesh, u)
        dofs, u.x.array[:] = u.x.array.copy(), np.cos(7 * u.x.array)
        net.update(u)
        others = {"dofs": dofs, "other_dofs": u.x.array, "other_values": net(x)}
        np.savez(folder / f"{name}.npz", x=x, inner=inner, values=values, **others)
    for name, make in curved.HARD.items():
        domain = make()
        reference = curved.reference_points(domain.topology.cell_type.name, 200)
        x = curved.mapped_forward(domain, reference)
        u = fem.random_function(domain, ("DG", 1))
        position = ufl.SpatialCoordinate(domain)
        for construction in ("auto", "averaged"):
            net = dm.convert({"x": position, "u": u}, construction=construction)
            net.save(folder / f"{name}-{construction}.mlp")
            np.savez(folder / f"{name}-{construction}.npz", x=x[:: len(x) // 1500 + 1])
    for kind, make in cells.MAPPED.items():
        domain = make()
        dm.convert(ufl.SpatialCoordinate(domain)).save(folder / f"{kind}.mlp")
        reference = curved.reference_points(domain.topology.cell_type.name, 30)
        np.savez(folder / f"{kind}.npz", x=curved.mapped_forward(domain, reference)[::7])
    training_cases.save_all(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

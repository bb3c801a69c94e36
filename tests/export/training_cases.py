"""Save DOLFINx's results on moved meshes, and series from several numberings."""

import shutil

import basix
import dolfinx
import numpy as np
import ufl

import dolfinx_mlp as dm
from tests.export.catalogue import MOVING, SERIES, SHAPED, direction, motion
from tests.support import cells, fem
from tests.support.spaces import function_in
from tests.support.tags import measure

# Basix's rules of a lower degree for tetrahedra have points on facets, where gradients jump.
RULE_DEGREES = {"triangle": 4, "quadrilateral": 4, "hexahedron": 4, "tetrahedron": 9}
STEP = 1e-5
TIMES = 1798132645 + np.array([0, 0.5, 0.75, 2, 2.25])


def save_moving(folder, name):
    """The `values` and `gradients` that `other_dofs` give where `motion` takes the points `x`."""
    dtype = np.complex128 if name in ("N1curl 2", "symmetric") else np.float64
    u = function_in(name, dtype=dtype)
    domain = u.function_space.mesh
    net = dm.convert(u)
    net.save(folder / f"moving {name}.mlp")
    nodes = domain.geometry.x[:, : net.dim]
    arrays = {"x": cells.inside(domain, u, dtype=dtype)[0]}
    arrays["skeleton"] = cells.sample(domain, u, dtype=dtype)[0]
    if name in SHAPED or name in ("RTCF 2", "nested"):
        points, weights = basix.make_quadrature(
            domain.basix_cell(), RULE_DEGREES[domain.topology.cell_type.name]
        )
        rule_points, volumes = cells.sample(domain, abs(ufl.JacobianDeterminant(domain)), points)
        arrays |= {
            "rule_points": rule_points,
            "weights": np.resize(weights, len(volumes)) * volumes,
        }
        arrays |= energy_and_slope(u, nodes, name in SHAPED)

    u.x.array[:] = np.cos(7 * u.x.array)
    nodes[:] = motion(nodes)
    points, values = cells.inside(domain, u, dtype=dtype)
    gradients = np.zeros((*values.shape, net.dim))
    if not isinstance(ufl.grad(u), ufl.classes.Zero):
        gradients = cells.inside(domain, ufl.grad(u), dtype=dtype)[1][..., : net.dim]
    arrays |= {"points": points, "values": values, "gradients": gradients}
    np.savez(folder / f"moving {name}.npz", other_dofs=u.x.array, **arrays)


def integral(form):
    # By default FFCx rounds its tables where they are near zero or one.
    options = {"table_rtol": 1e-15, "table_atol": 1e-15}
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(form, form_compiler_options=options))


def energy_and_slope(u, nodes, has_shape_derivative):
    """An integral, and its derivative as the nodes move along `direction`."""
    domain = u.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    density = x[0] * ufl.inner(u, u) + ufl.inner(ufl.grad(u), ufl.grad(u))
    energy = density * measure("dx", domain, None, RULE_DEGREES[domain.topology.cell_type.name])
    if has_shape_derivative:
        space = dolfinx.fem.functionspace(domain, domain.ufl_domain().ufl_coordinate_element())
        field = dolfinx.fem.Function(space)
        field.interpolate(lambda x: direction(x[: nodes.shape[1]].T).T)
        slope = integral(ufl.derivative(energy, x, field))
        return {"energy": integral(energy), "slope": slope}
    at_rest = nodes.copy()
    energies = []
    for step in (STEP, -STEP, 0):
        nodes[:] = at_rest + step * direction(at_rest)
        energies.append(integral(energy))
    return {"energy": energies[2], "slope": (energies[0] - energies[1]) / (2 * STEP)}


def save_series(folder, name):
    """Its DOFs are numbered anew half way. At time i, the fields are i + 1 times their `values`."""
    kind, construction = SERIES[name]
    path = folder / f"series {name}.mlp"
    shutil.rmtree(path, ignore_errors=True)
    domain = cells.KINDS[kind]()
    family = "N1curl" if name == "curved" else "NCE"
    u = fem.random_function(domain, (family, 1))
    p = fem.random_function(domain, ("P", 2))
    x, values = cells.inside(domain, ufl.as_vector([*u, p, p.dx(0)]))
    for place, time in enumerate(TIMES):
        if place == 2:
            state = dm.load(path)
            mesh = state.mesh
            flipped = len(mesh.nodes) - 1 - mesh.cells[::-1]
            domain = cells.create(mesh.cell_type, mesh.degree, mesh.nodes[::-1].copy(), flipped)
            u, p = (state[field].to_function(domain) for field in "up")
        for function in (u, p):
            function.x.array[:] *= (place + 1) / max(place, 1)
        fields = {"u": u, "p": p, "slope": p.dx(0)}
        dm.convert(fields, construction=construction).save(path, time=time)
    skeleton = cells.sample(domain, p)[0]
    np.savez(folder / f"series {name}.npz", x=x, values=values, skeleton=skeleton)


def save_all(folder):
    for name in MOVING:
        save_moving(folder, name)
    for name in SERIES:
        save_series(folder, name)

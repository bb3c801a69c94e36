"""The differences between DOLFINx versions, told apart by their features."""

from inspect import signature

from dolfinx.fem.petsc import LinearProblem

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def linear_problem(a, L, u, bcs=(), options=DIRECT):
    """A PETSc problem whose `solve()` writes to the function `u`, or raises if it diverges."""
    options = {**options, "ksp_error_if_not_converged": True}
    needs_prefix = "petsc_options_prefix" in signature(LinearProblem.__init__).parameters
    prefix = {"petsc_options_prefix": "demo_"} if needs_prefix else {}
    return LinearProblem(a, L, u=u, bcs=list(bcs), petsc_options=options, **prefix)


def geometry_dofmap(domain):
    """Each cell's geometry nodes `(cells, nodes)`."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap

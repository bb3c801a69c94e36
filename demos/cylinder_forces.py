"""The drag and the lift on a cylinder, from the folder that `demo_cylinder.py` has saved.

It needs neither DOLFINx nor MPI. DOLFINx's own figures are read only to compare with.
"""

import sys

import numpy as np

import dolfinx_mlp as dm
from plumbing.pictures import OUTPUT, picture

VISCOSITY = 1e-3
# A coefficient is twice the force, over the diameter and the square of the mean inflow.
TO_COEFFICIENTS = 2 / 0.1
LIMIT = 1e-12

if not (OUTPUT / "demo_cylinder_forces.npy").exists():
    sys.exit("error: There is no saved run. Run demos/demo_cylinder.py first.")
run = dm.load(OUTPUT / "demo_cylinder.mlp")
points, weights, normals = run.quadrature(1, facets="cylinder")
probe = run.probe(points)

forces = []
for time in run.times:
    state = probe.at(time)
    slopes = state.gradient()[:, :2]
    pressures = state()[:, 2, None, None]
    stresses = VISCOSITY * (slopes + slopes.swapaxes(1, 2)) - pressures * np.eye(2)
    # The normals point out of the fluid, and so into the cylinder.
    forces.append(-np.einsum("n,nij,nj->i", weights, stresses, normals))
forces = np.array(forces)

of_dolfinx = np.load(OUTPUT / "demo_cylinder_forces.npy")
gap = np.abs(forces - of_dolfinx).max() / np.abs(of_dolfinx).max()
print(f"{'forces - those of DOLFINx, relative:':<56} {gap:.1e}  (limit {LIMIT:.1e})")
if not gap <= LIMIT:
    sys.exit("error: The forces are not those of DOLFINx.")

# The first steps are the jolt of the sudden start.
shown = run.times > 0.25
with picture("cylinder-forces", "ab", (9, 3)) as axes:
    for axis, (ax, name) in enumerate(zip(axes, ("Drag", "Lift"), strict=True)):
        ax.plot(run.times[shown], TO_COEFFICIENTS * forces[shown, axis], label="saved run")
        ax.plot(run.times[shown], TO_COEFFICIENTS * of_dolfinx[shown, axis], ".", label="DOLFINx")
        ax.set(title=f"{name} coefficient", xlabel="t")
    axes[1].legend()

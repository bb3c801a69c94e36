"""Error against width: a network of degree k converges as the finite element does, untrained.

On n × n squares, each cut in two, the error falls like n^-(k+1) and the second layer grows like n².
So the error falls like that width to the power -(k+1)/2.
"""

from mpi4py import MPI

import numpy as np

import dolfinx_mlp as dm
from plumbing.pictures import picture
from plumbing.report import check

DEGREES, DIVISIONS = np.array([1, 2, 3, 4]), np.array([4, 8, 16, 32, 64])


def smooth(x):
    return np.sin(5 * x[:, 0] + 2 * x[:, 1] ** 2) * np.exp(-x[:, 1])


x = np.random.default_rng(0).random((100_000, 2))
nets = [dm.from_arrays(*dm.kuhn_mesh(2, n), smooth, k) for k in DEGREES for n in DIVISIONS]
shape = len(DEGREES), len(DIVISIONS)
errors = np.reshape([np.abs(net(x) - smooth(x)).max() for net in nets], shape)
first, second = np.transpose([net.widths for net in nets]).reshape(2, *shape)

k, n = DEGREES[:, None], DIVISIONS
check("first width - (8n + 2)", first - (8 * n + 2), 0)
check("second width - (k + 1)(k + 2)n²", second - (k + 1) * (k + 2) * n**2, 0)
rates = np.log(errors[:, -2] / errors[:, -1]) / np.log(second[:, -1] / second[:, -2])
for degree, rate in zip(DEGREES, rates, strict=True):
    check(f"degree {degree}: rate {rate:.2f} - (k + 1)/2", rate - (degree + 1) / 2, 0.05)

if MPI.COMM_WORLD.rank == 0:
    with picture("demo_convergence", "a", (6.5, 4.5)) as (ax,):
        for degree, widths, error, rate in zip(DEGREES, second, errors, rates, strict=True):
            ax.loglog(widths, error, "o", label=f"degree {degree}: rate {rate:.2f}")
            ax.loglog(widths, error[-1] * (widths / widths[-1]) ** (-(degree + 1) / 2), "k:", lw=1)
        ax.set(xlabel="width of the second layer", ylabel="largest error")
        ax.set_title("Networks (dots) and the paper's rates (lines)")
        ax.legend()

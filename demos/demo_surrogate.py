"""Train a small PyTorch model that predicts a run's DOFs from the time. It needs no DOLFINx.

The export is the model's last layer. It turns predicted DOFs into values at points, where the loss
is taken. So whatever the model learns is a finite element function on the run's mesh.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import dolfinx_mlp as dm
from plumbing.pictures import caption, picture

if find_spec("torch") is None:
    sys.exit("error: This demo trains in PyTorch, which is missing. Install it: pip install torch")
import torch

STEPS = 1500
HIDDEN = 48
LIMIT = 0.05

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)

series = dm.load(Path(__file__).with_name("data") / "plate.mlp")["temperature"]
evaluate = series.to_torch(dofs=True).requires_grad_(False)


def truth(times, x):
    sensors = series.probe(x)
    return torch.tensor(np.array([sensors.at(time)() for time in times]))


# Every other snapshot is held back for the test.
training_times = series.times[::2]
test_times = series.times[1::2]
pool = series.sample(20_000, seed=0)
targets = truth(training_times, pool)
points = torch.tensor(pool)

surrogate = torch.nn.Sequential(
    torch.nn.Linear(1, HIDDEN),
    torch.nn.Tanh(),
    torch.nn.Linear(HIDDEN, HIDDEN),
    torch.nn.Tanh(),
    torch.nn.Linear(HIDDEN, len(evaluate.dofs)),
)


def predict(times, x):
    """Values `(times, points)`. The inputs are spread over the range in which tanh bends."""
    dofs = surrogate(6 * torch.tensor(times)[:, None] - 3)
    return evaluate(x, dofs=dofs)


optimizer = torch.optim.Adam(surrogate.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=STEPS)
losses = []
for _ in range(STEPS):
    batch = torch.randint(len(points), (1000,))
    loss = (predict(training_times, points[batch]) - targets[:, batch]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    losses.append(loss.item())

surrogate.requires_grad_(False)
x = series.sample(5000, seed=1)
expected = truth(test_times, x)
error = float((predict(test_times, torch.tensor(x)) - expected).norm() / expected.norm())
print(f"relative error at new times and points: {error:.1e}  (limit {LIMIT:.1e})")
if not error <= LIMIT:
    sys.exit("error: The surrogate has not learnt the run.")

time = test_times[7]
low, high = series.bounds
pixels = np.stack(np.meshgrid(*np.linspace(low, high, 400).T), axis=-1)
predicted = predict([time], torch.tensor(pixels))[0]
with picture("demo_surrogate", "abc", (14, 2.6), width_ratios=[3, 3, 2]) as (left, middle, right):
    colours = {"cmap": "magma", "vmin": 0, "vmax": float(expected.max())}
    series.at(time).plot(left, **colours)
    caption(left, f"The run at t = {time:.2f}, which was held back", "temperature")
    middle.imshow(predicted, origin="lower", extent=series.bounds.T.ravel(), **colours)
    middle.set(title="The surrogate", xlabel="x")
    right.semilogy(losses)
    right.set(title="The loss", xlabel="step")

"""Draw the manual's pictures: those of the demos and the pages, and the one of a triangle."""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from tests.support.manual import prepare_folder, script_of

ROOT = Path(__file__).parents[1]
PAGES = ("tutorial.md", "saved-run.md")
WIDEST = 1400


def draw_triangle(path):
    corners = np.array([[0, 0], [1, 0.15], [0.35, 0.9]])
    x, y = np.meshgrid(np.linspace(-0.35, 1.35, 500), np.linspace(-0.3, 1.2, 450))
    to_barycentric = np.linalg.inv(np.column_stack([corners, np.ones(3)]))
    barycentric = np.stack([x, y, np.ones_like(x)], axis=-1) @ to_barycentric
    at_vertices = np.array([1, 2, 3])
    ceiling = 3.75
    ramps = np.maximum(barycentric, 0)
    f = ceiling + ramps @ (at_vertices - ceiling) - ceiling * (barycentric <= 0).sum(axis=-1)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="compressed")
    lines, inputs, outputs = axes
    for i in range(3):
        lines.contour(x, y, barycentric[..., i], [0], colors="C1")
        middle = np.delete(corners, i, axis=0).mean(axis=0)
        label = middle + 0.28 * (middle - corners[i])
        lines.text(*label, rf"$\lambda_{i} = 0$", ha="center", va="center", fontsize=12)
    figure.colorbar(inputs.pcolormesh(x, y, f, cmap="RdBu_r", vmin=-6, vmax=6), ax=inputs)
    figure.colorbar(outputs.pcolormesh(x, y, np.ma.masked_less_equal(f, 0) ** 2), ax=outputs)
    titles = ["First layer: three lines", "A neuron's input $f$", r"Its output $\rho_2(f)$"]
    for ax, title in zip(axes, titles, strict=True):
        ax.fill(*corners.T, fill=False, zorder=3)
        ax.set(aspect="equal", title=title, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        ax.set_axis_off()
    figure.savefig(path, dpi=120)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare_folder(folder)
        draw_triangle(folder / "triangle.png")
        for page in PAGES:
            code = script_of(ROOT / "docs" / page)
            subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        for demo in sorted(ROOT.glob("demos/demo_*.py")):
            has_torch = demo.stem == "demo_surrogate"
            python = ROOT / ".venv-frameworks/bin/python" if has_torch else sys.executable
            subprocess.run([python, demo], cwd=folder, check=True)
        subprocess.run([sys.executable, ROOT / "demos/cylinder_forces.py"], cwd=folder, check=True)
        for file in [*folder.glob("*.png"), *folder.glob("output/*.png")]:
            picture = Image.open(file).convert("RGB")
            picture.thumbnail((WIDEST, WIDEST))
            picture.save(ROOT / "docs" / "images" / file.name, optimize=True)


if __name__ == "__main__":
    main()

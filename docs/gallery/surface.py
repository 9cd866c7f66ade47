"""A rolled-up sheet, on which the points lie evenly."""

import matplotlib.pyplot as plt
import numpy as np

import distkde

rng = np.random.default_rng(0)
# The length of this spiral grows about as the square of its angle.
angles, across = np.sqrt(rng.uniform(5**2, 13**2, 10_000)), rng.uniform(0, 15, 10_000)
points = np.c_[angles * np.cos(angles), across, angles * np.sin(angles)]

# --8<-- [start:shown]
result = distkde.estimate(points)
area = result.volume.sum().item()
# --8<-- [end:shown]

figure = plt.figure(figsize=(9, 4), layout="constrained")
axes = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
titles = {
    "density_standard": "Ordinary KDE",
    "density": f"distkde: dimension {result.dim}, area {area:.0f}",
}
for ax, (name, title) in zip(axes, titles.items(), strict=True):
    dots = ax.scatter(*points.T, c=result[name] * area, s=4, vmin=0.4, vmax=1.6, depthshade=False)
    ax.set(title=title, xticks=[], yticks=[], zticks=[], facecolor="white")
    ax.view_init(15, -70)
figure.colorbar(dots, ax=axes, shrink=0.7, label="density, over that of even points")
figure.savefig("surface.png", dpi=90)

"""The steps of the default estimator, for the page on how it works."""

import matplotlib.pyplot as plt
import numpy as np
import shapely

import distkde

rng = np.random.default_rng(1)
figure, (first, second, third) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")

points = rng.random((400, 2))
points = points[(points < 0.55).any(axis=1)]
support = distkde.fit(points, support="found").footprint()
for region in shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points))):
    for part in shapely.get_parts(region.intersection(support)):
        first.fill(*part.exterior.xy, facecolor="#dbe9f6", edgecolor="white")
first.plot(*points.T, "k.", markersize=3)
first.set(title="1. Each point gets the area around it", aspect=1, xticks=[], yticks=[])

waits, times = rng.exponential(size=3000), np.linspace(0, 3, 200)
result = distkde.estimate(waits, times, bounds=(0, None))
second.hist(waits, np.linspace(0, 3, 31), weights=np.full(3000, 1 / 300), color="#dbe9f6")
second.plot(times, result.density, linewidth=2.5, label="local fit")
second.plot(times, result.density_standard, label="ordinary KDE")
second.set(title="2. A local fit stays right at the edge", ylabel="density")
second.legend()

spiked, places = np.r_[rng.random(6000), rng.normal(0.6, 0.003, 120)], np.linspace(0, 1, 1000)
result = distkde.estimate(spiked, places, bounds=(0, 1))
third.plot(places, result.density, linewidth=2, label="density")
third.plot(places, 10 * result.local_bandwidth, label="kernel width × 10")
third.set(title="3. The kernel narrows where the counts ask", ylim=0)
third.legend()
figure.savefig("steps.png", dpi=85)

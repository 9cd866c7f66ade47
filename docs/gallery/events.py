"""Simulated events on an island with a lake. Some of their clusters lie on the coast."""

import matplotlib.pyplot as plt
import numpy as np
import shapely

import distkde

rng = np.random.default_rng(3)
angles = np.linspace(0, 2 * np.pi, 500)
radii = 10 + 2 * np.cos(3 * angles) + 1.2 * np.sin(7 * angles) + 0.4 * np.cos(19 * angles)
coast = np.c_[radii * np.cos(angles), radii * np.sin(angles)]
island = shapely.Polygon(coast[:-1]).difference(shapely.Point(-2, 1).buffer(2.5))
towns = np.vstack([coast[[20, 150, 330]], [[3, -2], [-5, -4]]])
events = np.vstack([rng.normal(rng.choice(towns, 3000), 1.3), rng.uniform(-14, 14, (3000, 2))])
events = events[shapely.contains_xy(island, *events.T)]

# --8<-- [start:shown]
model = distkde.fit(events, within=island)
east = model.probability([(5, None), None])
# --8<-- [end:shown]

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.6), layout="compressed")
left.plot(*events.T, ".", markersize=1.5)
left.axvline(5, color="grey", linestyle=":")
left.set(aspect=1, title=f"East of the line: {east.value:.1%} ± {east.stderr:.1%}")
distkde.plot.density(model, ax=right)
for ring in shapely.get_rings(island):
    left.plot(*ring.xy, color="black", linewidth=0.7)
figure.savefig("events.png", dpi=90)

"""A scan of a curved plate with drilled holes and a crack."""

import matplotlib.pyplot as plt
import numpy as np

import distkde

rng = np.random.default_rng(0)
x, y = np.mgrid[:160, :90].reshape(2, -1) + rng.normal(0, 0.2, (2, 160 * 90))
is_solid = (abs(y - 60 + 0.4 * (x - 160)) > 3) | (x < 115)
for centre, radius in (((30, 45), 14), ((75, 25), 5), ((75, 65), 3)):
    is_solid &= np.hypot(x - centre[0], y - centre[1]) > radius
points = np.c_[x, y, 8 * np.sin(x / 30)][is_solid]

figure, ax = plt.subplots(figsize=(9, 4.8), layout="constrained")
# --8<-- [start:shown]
result = distkde.estimate(points)
distkde.plot.boundary(result, ax=ax)
# --8<-- [end:shown]
figure.savefig("holes.png", dpi=90)

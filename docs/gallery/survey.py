"""A simulated survey of three flight lines and a lake, against its contract area."""

import matplotlib.pyplot as plt
import numpy as np
import shapely

import distkde

rng = np.random.default_rng(0)
contract = shapely.Polygon([(10, 5), (190, 0), (200, 70), (120, 100), (0, 90)])
lake = shapely.Point(60, 25).buffer(12)
lines = [
    rng.uniform((0, low), (200, low + 42), (count, 2))
    for low, count in ((-5, 17_000), (28, 17_000), (62, 8_000))
]
pulses = np.vstack(lines)
pulses = pulses[~shapely.contains_xy(lake, *pulses.T)]

# --8<-- [start:shown]
model = distkde.fit(pulses, within=contract, drop_invalid=True, variables="density")
per_m2 = model.grid(1).density.compute() * model.attrs["total_weight"]
share = (per_m2 >= 1.5).sum().item() / contract.area  # each cell is 1 m²
# --8<-- [end:shown]

figure, ax = plt.subplots(figsize=(8, 4.2), layout="compressed")
in_contract = shapely.contains_xy(contract, *np.meshgrid(per_m2.x, per_m2.y))
per_m2.where(in_contract).plot(ax=ax, vmin=0, vmax=4.5, cbar_kwargs={"label": "pulses per m²"})
ax.plot(*contract.exterior.xy, color="black")
ax.set(aspect=1, title=f"{share:.0%} of the contract area has 1.5 pulses per m² or more")
figure.savefig("contract.png", dpi=100)

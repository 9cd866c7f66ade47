"""Six parameters that cannot be negative, each with a half normal law."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import distkde

draws = np.abs(np.random.default_rng(0).normal(size=(8000, 6)))
path = np.c_[np.linspace(0, 3, 60), np.full((60, 5), 0.7)]

# --8<-- [start:shown]
model = distkde.fit(draws, bounds=[(0, None)] * 6, variables="density")
along = model.at(path).density
first = distkde.fit(draws[:, 0], bounds=(0, None))
upper_limit = first.quantile(0.95)
# --8<-- [end:shown]

figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.plot(path[:, 0], stats.halfnorm.pdf(path).prod(axis=1), "k--", label="truth")
ax.plot(path[:, 0], along, linewidth=2.5, label="distkde")
ax.plot(path[:, 0], stats.gaussian_kde(draws.T)(path.T), label="SciPy's KDE")
ax.axvline(upper_limit, color="grey", linestyle=":", label=f"95% limit: {upper_limit:.2f}")
ax.set(xlabel="the first parameter, with the others at 0.7", ylabel="joint density", ylim=0)
ax.legend()
figure.savefig("posterior.png", dpi=100)

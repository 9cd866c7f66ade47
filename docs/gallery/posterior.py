"""Four Metropolis chains on the posterior of a faint line on a background, from 40 noisy counts."""

import numpy as np
import xarray as xr

import distkde

rng, places = np.random.default_rng(0), np.linspace(-3, 3, 40)
counts = rng.poisson(20 + 6 * np.exp(-(places**2) / 2))
bounds = {"height": (0, None), "width": (0.2, 2.5), "background": (0, None)}


def log_posterior(states: np.ndarray) -> np.ndarray:
    height, width, background = states.T[..., None]
    expected = abs(background + height * np.exp(-(places**2) / (2 * width**2)))
    is_allowed = (states > [0, 0.2, 0]).all(axis=1) & (states[:, 1] < 2.5)
    return np.where(is_allowed, (counts * np.log(expected) - expected).sum(axis=1), -np.inf)


states, draws = np.tile([5.0, 1, 20], (4, 1)), []
for _ in range(20_500):
    proposed = states + rng.normal(0, [1.2, 0.3, 0.7], states.shape)
    is_taken = np.log(rng.random(4)) < log_posterior(proposed) - log_posterior(states)
    draws.append(states := np.where(is_taken[:, None], proposed, states))
by_name = zip(bounds, np.array(draws[500:]).T, strict=True)
posterior = xr.Dataset({name: (("chain", "draw"), values) for name, values in by_name})

# --8<-- [start:shown]
model = distkde.fit(posterior, bounds=bounds)
figure = distkde.plot.corner(model)
upper_limit = model.marginal("height").quantile(0.95)
# --8<-- [end:shown]

figure.axes[0].axvline(upper_limit, color="grey", linestyle=":")
figure.suptitle(f"80,000 rows, worth {model.attrs['effective_points']:,.0f} draws")
figure.savefig("posterior.png", dpi=100)

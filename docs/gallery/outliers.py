"""Handwritten digits of 64 pixels, five of which have had their pixels shuffled."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import distkde

images = load_digits().data
images[:5] = np.random.default_rng(0).permuted(images[:5], axis=1)

# --8<-- [start:shown]
scores = distkde.estimate(images, leave_one_out=True, scale=1, variables="log_density").log_density
order = np.argsort(scores.values)
# --8<-- [end:shown]

figure, rows = plt.subplots(2, 10, figsize=(9, 2.5), layout="constrained")
for axes, chosen, name in zip(rows, (order, order[::-1]), ("lowest", "highest"), strict=True):
    for ax, at in zip(axes, chosen, strict=False):
        ax.imshow(images[at].reshape(8, 8), cmap="gray_r")
        ax.set(xticks=[], yticks=[], xlabel=f"{scores[at]:.0f}")
    axes[0].set_ylabel(name)
figure.savefig("outliers.png", dpi=90)

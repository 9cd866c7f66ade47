"""Choosing a bandwidth: the known variance, against a bias read from neighbouring bandwidths."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats

STEP = math.sqrt(2)


class Risk(NamedTuple):
    bandwidths: Floats
    noise: Floats  # rms, relative to the density
    bias: Floats
    bandwidth: float


def weigh(bandwidths, density, variance, shares, dim):
    return Risk(bandwidths, bandwidths, bandwidths, float(bandwidths[len(bandwidths)//2]))

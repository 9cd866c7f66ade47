"""The integral of a model's density, for an estimator that has not measured it."""

from distkde._job.maps.field import Field
from distkde._math.jit import Floats
from distkde._math.selection.mass import AUDIT_SEED, quadrature
from distkde._math.spatial.tree import WEIGHT


def mass_of(field: Field, sample: Floats) -> float:
    """1 on a manifold other than the globe, where it cannot be measured."""
    sample = sample[sample[:, WEIGHT] > 0]
    if field.attrs["dim"] != field.coordinates or len(sample) < 2:
        return 1.0
    rule = quadrature(sample, field.geometry.circle_radii, field.is_globe, AUDIT_SEED)
    density = field.at(field.outward(rule.places))["density"]
    return rule.integral(density).value * (field.geometry.stretch(field.coordinates) or 1)

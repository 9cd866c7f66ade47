"""Boundary-corrected kernel density estimation for point clouds on unknown manifolds."""

import importlib
from typing import TYPE_CHECKING, Any

from distkde._errors import DistKDEWarning, InputError
from distkde._version import __version__

if TYPE_CHECKING:
    from distkde import datasets, plot
    from distkde._api.density import Density, fit
    from distkde._api.estimate import append, estimate, read
    from distkde._api.export import export
    from distkde._api.sklearn import BoundaryKDE as BoundaryKDE
    from distkde._api.tune import Tuning, tune

# BoundaryKDE is left out so that `from distkde import *` works without scikit-learn.
__all__ = [
    "Density",
    "DistKDEWarning",
    "InputError",
    "Tuning",
    "__version__",
    "append",
    "datasets",
    "estimate",
    "export",
    "fit",
    "plot",
    "read",
    "tune",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    **dict.fromkeys(("append", "estimate", "read"), "_api.estimate"),
    **dict.fromkeys(("Tuning", "tune"), "_api.tune"),
    **dict.fromkeys(("Density", "fit"), "_api.density"),
    "export": "_api.export",
    "BoundaryKDE": "_api.sklearn",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot"):
        return importlib.import_module(f"distkde.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"distkde.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'distkde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "BoundaryKDE"])

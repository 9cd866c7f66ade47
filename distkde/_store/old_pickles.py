"""Models that were pickled up to format 10, as the plain data that a model pickles as today.

Those pickles name private classes. Of each object only the recorded fields are used, so a class
that has since moved or gone needs no more than an empty stand-in under its old name.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from distkde._store.migrations import Document

# These are all the classes that such a pickle can name. The table never changes.
_CLASSES = {
    "_job.model": ("Index", "Model"),
    "_math.blocks": ("Blocks", "Keys"),
    "_math.geometry": ("Geometry",),
    "_math.likelihood.estimator": ("Likelihood",),
    "_math.paper.estimator": ("Paper",),
    "_math.paper.kernel": ("Scales",),
    "_math.spatial.blocks": ("Blocks", "Keys"),
    "_math.totals": ("Totals",),
    "_settings": ("ReadOptions", "Settings"),
    "_store.manifest": ("Parameters", "Segment", "Source"),
}
_CACHED = ("radius", "scales", "unit_scales")  # The paper's estimator kept these beside its fields.


class _StandIn:
    def __new__(cls, *_items_of_a_tuple: Any) -> "_StandIn":
        return super().__new__(cls)


def provide_classes() -> None:
    """Put a stand-in wherever an old pickle would no longer find its class."""
    for path, names in _CLASSES.items():
        try:
            module = importlib.import_module(f"distkde.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"distkde.{path}"] = ModuleType(f"distkde.{path}")
        for name in names:
            vars(module).setdefault(name, _StandIn)


def as_plain_data(unpickled: Any, objects: dict[str, Any]) -> Document:
    """Return the state of a model with a manifest of format 9, which the migrations take further.

    A field that an earlier model lacks is one that a manifest of format 9 may lack too.
    """
    model = _fields(unpickled)
    points, parameters = model["points"], model["parameters"]
    estimators = dict(zip(("paper", "likelihood"), parameters["estimators"], strict=False))
    estimators["paper"] = {n: v for n, v in estimators["paper"].items() if n not in _CACHED}
    result = {
        "settings": model["settings"],
        "options": model["options"],
        "parameters": parameters | {"estimators": estimators},
        "segments": points["segments"],
        "query_segments": [],
        "variables": [],
        "format_version": 9,
    }
    # Before format 5 a pickle had its table of blocks only in these fields.
    table = points["blocks"]["boxes"], points["extents"], points["sample"]
    return {
        "manifest": {"format_version": 9, "result": result, "pending": None},
        "references": [(_keys(r["keys"]), r["boxes"], r["nbytes"]) for r in model["references"]],
        "objects": {f"_distkde/index/{points['segments'][0]['id']}/table": table} | objects,
    }


def _fields(value: Any) -> Any:
    """Return the value with a dictionary of its fields in place of every object."""
    if isinstance(value, list):
        return list(map(_fields, value))
    if hasattr(value, "__dict__"):
        return {name: _fields(each) for name, each in vars(value).items()}
    return value


def _keys(keys: Any) -> list[str]:
    """Return the keys of blocks as a list, also if they were pickled as numbered runs."""
    if isinstance(keys, list):
        return keys
    return [f"{prefix}{at}" for prefix, count in keys["runs"] for at in range(count)]

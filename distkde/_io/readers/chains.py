"""Draws that come by chain: as an array, in xarray, or from ArviZ."""

from typing import Any

import numpy as np

_DIMENSIONS = ("chain", "draw")


def in_rows(given: Any) -> tuple[Any, tuple[int, ...]]:
    """Return a row for each draw, and the first two lengths of their shape.

    Anything that is no draws comes back as it is, with no lengths.
    """
    if type(given).__name__ in ("InferenceData", "DataTree") and hasattr(given, "posterior"):
        given = getattr(given.posterior, "dataset", given.posterior)
    is_labelled = type(given).__module__.startswith("xarray")
    if not (is_labelled and set(_DIMENSIONS) <= set(given.dims)):
        shape: Any = getattr(given, "shape", ())
        is_by_chain = len(shape) == 3 and hasattr(given, "dtype")
        if not is_by_chain:
            return given, ()
        array = given.data if is_labelled else given
        return (array if hasattr(array, "reshape") else array[:]).reshape(-1, shape[2]), shape[:2]
    import pandas as pd  # Workers load this module, and are spared that import.

    variables = given.data_vars if hasattr(given, "data_vars") else {given.name or "value": given}
    columns = {}
    for name, variable in variables.items():
        if set(_DIMENSIONS) <= set(variable.dims):
            own = variable.transpose(*_DIMENSIONS, ...)
            for at in np.ndindex(own.shape[2:]):
                labels = [
                    str(own[each].values[n]) for each, n in zip(own.dims[2:], at, strict=True)
                ]
                columns[f"{name}[{', '.join(labels)}]" if at else name] = own.values[
                    :, :, *at
                ].ravel()
    index = pd.MultiIndex.from_product(
        [given[each].values for each in _DIMENSIONS], names=_DIMENSIONS
    )
    return pd.DataFrame(columns, index), index.levshape

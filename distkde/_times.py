"""Times and durations as seconds. An instant counts from 1970, and one with no zone is in UTC."""

import datetime
from typing import Any

import numpy as np

# These are the units of an instant and of a duration, by the kind of their NumPy type.
TIME_UNITS = {"M": "seconds since 1970-01-01", "m": "s"}
_SECOND = np.timedelta64(1, "s")


def is_time(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def seconds(values: Any) -> Any:
    """Return an array of NumPy's times as floats, which are the same for any resolution.

    A missing time gives NaN.
    """
    durations = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    whole = durations.astype(_SECOND.dtype)
    return whole / _SECOND + (durations - whole).astype("m8[ns]") / _SECOND


def as_seconds(value: Any) -> Any:
    """Return one time as a float, and anything else as it is."""
    if not is_time(value):
        return value
    import pandas as pd

    kind = pd.Timedelta if isinstance(value, datetime.timedelta | np.timedelta64) else pd.Timestamp
    return float(seconds(kind(value).to_numpy()))

"""Queries as people type them."""

from typing import Any

import numpy as np

from distkde._errors import InputError


def as_rows(query: Any, coordinates: int) -> Any:
    """A number, or the coordinates of one place, is one row. Anything else stays as it is."""
    if query is None:
        raise InputError("a query is needed; estimate gives the density at the points themselves")
    if isinstance(query, list | tuple):
        is_one = len(query) == coordinates and all(map(_is_number, query))
        return [query] if is_one else query
    if _is_number(query):
        return [[query]]
    is_one = isinstance(query, np.ndarray) and query.shape in ((), (coordinates,))
    return query.reshape(1, -1) if is_one and not query.dtype.names else query


def has_no_rows(query: Any) -> bool:
    if isinstance(query, list | tuple):
        return not query
    return tuple(getattr(query, "shape", ()))[:1] == (0,)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)

"""What the user asks for, checked before any work starts."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np

from distkde._errors import InputError

AUTO = "auto"
# `keep_withheld` of a store from before that flag was read. It counts those points, unasked.
UNCHECKED = "unchecked"
MOST_COMPONENTS = 64


_FAR = (-math.inf, math.inf)
_WORDS = {
    "method": ("exact", "fast"),
    "strategy": ("broadcast", "blocked"),
    "support": ("found", "everywhere"),
}


def _require(is_valid: bool, name: str, value: Any, expected: str) -> None:
    if not is_valid:
        raise InputError(f"{name} must be {expected}, not {value!r:.80}")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return _is_number(value) and value >= 1 and value == int(value)


def _is_one_of(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


def _as_flags(options: Any, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        _require(isinstance(value, bool | np.bool_), name, value, "True or False")
        setattr(options, name, bool(value))


@dataclass
class Settings:
    bandwidth: Any = AUTO
    dim: Any = AUTO
    method: str = AUTO
    strategy: str = AUTO
    block_size: int | None = None
    ratio: float = 2.0
    tangent: bool = True
    tol: float = 1e-6
    leave_one_out: bool = False
    estimator: str = AUTO
    neighbours: Any = AUTO
    adaptivity: Any = AUTO
    support: str = AUTO
    variables: Any = None
    dtype: Any = "float64"
    order: Any = AUTO
    mixture: Any = AUTO

    def __post_init__(self) -> None:
        if not _is_one_of(self.bandwidth, AUTO, "scaling"):
            is_positive = _is_number(self.bandwidth) and self.bandwidth > 0
            _require(
                is_positive, "bandwidth", self.bandwidth, "a positive number, 'auto' or 'scaling'"
            )
            _require(
                1e-100 < self.bandwidth < 1e100, "bandwidth", self.bandwidth, "from 1e-100 to 1e100"
            )
            self.bandwidth = float(self.bandwidth)
        if not _is_one_of(self.dim, AUTO):
            _require(_is_count(self.dim), "dim", self.dim, "a positive whole number or 'auto'")
            self.dim = int(self.dim)
        if self.block_size is not None:
            size = self.block_size
            _require(_is_count(size), "block_size", size, "a positive whole number of points")
            self.block_size = int(size)
        if not _is_one_of(count := self.neighbours, AUTO):
            _require(_is_number(count) and count >= 1, "neighbours", count, "at least 1, or 'auto'")
            self.neighbours = float(count)
        if not _is_one_of(power := self.adaptivity, AUTO):
            is_valid = _is_number(power) and 0 <= power <= 1
            _require(is_valid, "adaptivity", power, "from 0 to 1, or 'auto'")
            self.adaptivity = float(power)
        if not _is_one_of(order := self.order, AUTO):
            _require(_is_number(order) and order in (0, 1, 2), "order", order, "0, 1, 2 or 'auto'")
            _require(self.support != "everywhere", "order", order, "'auto' without a support")
            self.order = int(order)
        if not _is_one_of(size := self.mixture, AUTO):
            is_valid = _is_number(size) and size in range(MOST_COMPONENTS + 1)
            expected = f"a number of components from 0 to {MOST_COMPONENTS}, or 'auto'"
            _require(is_valid, "mixture", size, expected)
            self.mixture = int(size)
        for name, words in _WORDS.items():
            value = getattr(self, name)
            _require(_is_one_of(value, AUTO, *words), name, value, f"{', '.join(words)} or auto")
        _require(_is_number(self.ratio) and self.ratio > 1, "ratio", self.ratio, "a number above 1")
        _require(
            _is_number(self.tol) and 0 <= self.tol < 1, "tol", self.tol, "at least 0 and below 1"
        )
        self.ratio, self.tol = float(self.ratio), float(self.tol)
        _require(isinstance(self.estimator, str), "estimator", self.estimator, "a name or 'auto'")
        _as_flags(self, "tangent", "leave_one_out")
        self.dtype = _as_dtype(self.dtype)
        if self.variables is not None:
            self.variables = _as_variables(self.variables)

    def with_outputs_of(self, other: "Settings") -> "Settings":
        """Those settings change a result, but none of the parameters."""
        names = ("leave_one_out", "variables", "dtype")
        return replace(self, **{name: getattr(other, name) for name in names})

    @property
    def is_explicit(self) -> bool:
        """Whether nothing that affects the result is left to be chosen."""
        return not isinstance(self.bandwidth, str) and AUTO not in (self.dim, self.method)

    @property
    def is_smoothing_open(self) -> bool:
        """Whether the likelihood estimator may smooth as the points ask."""
        return self.neighbours == self.adaptivity == AUTO

    @property
    def paper_options(self) -> list[str]:
        """Those that are not left alone, as below."""
        return self._changed("bandwidth", "ratio", "tangent", "tol")

    @property
    def likelihood_options(self) -> list[str]:
        return self._changed("neighbours", "adaptivity", "support", "order", "mixture")

    def _changed(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def check_against(self, ambient_dim: int) -> None:
        if self.dim != AUTO and self.dim > ambient_dim:
            raise InputError(
                f"dim is {self.dim}, but the points have only {ambient_dim} coordinates; dim is "
                "that of the manifold (1 for a curve, 2 for a surface) and cannot be more"
            )


class Within(TypedDict):
    """A study area in the points' own coordinates, or on the globe in degrees."""

    wkb: str  # in base64
    area: float
    box: list[float]


@dataclass
class ReadOptions:
    """How rows of a file or table become points."""

    columns: Any = None
    weights: str | int | None = None
    lonlat: bool = False
    classes: Any = None
    drop_invalid: bool = False
    decimal: str | None = None
    keep_withheld: bool | str = False
    # What the user knows of the coordinates. One number stands for all of them.
    scale: Any = None
    period: Any = None
    bounds: Any = None
    returns: str | None = None
    layer: str | None = None  # or sheet, or array, of a file that has several
    plan_view: bool = False  # for maps: only the first two coordinates are taken
    within: Any = None  # as given; in a job, a `Within`
    crs: Any = None
    by: str | int | None = None  # for maps: the column that groups the points

    def __post_init__(self) -> None:
        if self.columns is not None:
            self.columns = [_as_column(each, "columns") for each in _as_list(self.columns)]
            _require(bool(self.columns), "columns", self.columns, "names or positions")
        if self.weights is not None:
            self.weights = _as_column(self.weights, "weights")
        if self.classes is not None:
            codes = [str(each).strip() for each in _as_list(self.classes)]
            is_valid = bool(codes) and all(code.isdecimal() and int(code) < 256 for code in codes)
            _require(is_valid, "classes", self.classes, "LAS class numbers from 0 to 255")
            self.classes = sorted({int(code) for code in codes})
        _require(self.decimal in (None, ".", ","), "decimal", self.decimal, "'.' or ','")
        if self.returns is not None:
            is_valid = _is_one_of(self.returns, "first", "last")
            _require(is_valid, "returns", self.returns, "'first' or 'last'")
        _require(isinstance(self.layer, str | None), "layer", self.layer, "a name")
        _as_flags(self, "lonlat", "drop_invalid")
        if not _is_one_of(self.keep_withheld, UNCHECKED):
            _as_flags(self, "keep_withheld")
        if self.scale is not None and not _is_one_of(self.scale, "std", "covariance"):
            expected = "'std', 'covariance', or a positive length for each"
            self.scale = _as_lengths(self.scale, "scale", expected)
        if self.period is not None:
            expected = "one positive length, or such a length or None for each"
            self.period = _as_lengths(self.period, "period", expected, may_skip=True)
        if self.bounds is not None:
            self.bounds = as_bounds(self.bounds)
        if self.scale == "covariance" and (self.period or self.bounds):
            raise InputError(
                "scale='covariance' mixes the coordinates, so none can have a period or bounds; "
                "give scale='std'"
            )
        if self.within is not None and (self.period or self.bounds):
            raise InputError(
                "within says where the points end, so give no period or bounds with it"
            )
        if self.crs is not None:
            self.crs = _as_crs_text(self.crs)
        if self.lonlat and (given := list(self.of_coordinates)):
            raise InputError(f"{given[0]} does not apply on the globe; leave out that, or lonlat")

    @property
    def is_surface(self) -> bool:
        return self.lonlat or self.within is not None

    @property
    def las_filters(self) -> dict[str, Any]:
        """Those that are given. The rows that they exclude do not appear in a result."""
        named = {"classes": self.classes, "returns": self.returns}
        return {name: value for name, value in named.items() if value}

    @property
    def of_coordinates(self) -> dict[str, Any]:
        named = {"scale": self.scale, "period": self.period, "bounds": self.bounds}
        return {name: value for name, value in named.items() if value is not None}

    def check_against(self, ambient_dim: int) -> None:
        for name, value in self.of_coordinates.items():
            if isinstance(value, list) and len(value) != ambient_dim:
                raise InputError(
                    f"{name} needs an entry for each coordinate: it has {len(value)}, and the "
                    f"points have {ambient_dim}"
                )
        periods = self.period if isinstance(self.period, list) else [self.period] * ambient_dim
        for axis, (period, ends) in enumerate(zip(periods, self.bounds or (), strict=False)):
            if period and ends != [None, None]:
                raise InputError(f"coordinate {axis} has a period, so it can have no bounds")


def _as_crs_text(value: Any) -> str:
    if isinstance(value, str | Integral):
        return f"EPSG:{value}" if str(value).isdecimal() else str(value)
    if isinstance(value, tuple):
        return ":".join(map(str, value))
    if isinstance(value, dict):
        return json.dumps(value, default=str)
    _require(hasattr(value, "to_wkt"), "crs", value, "one that pyproj takes, such as 'EPSG:25832'")
    return value.to_wkt()


def _as_dtype(value: Any) -> str:
    name = None
    with suppress(TypeError, ValueError):
        name = np.dtype(value).name
    _require(name in ("float64", "float32"), "dtype", value, "float64 or float32")
    return str(name)


def _as_variables(value: Any) -> list[str]:
    """Without the coordinates and weights, which every result has."""
    names = _as_list(value)
    _require(all(isinstance(each, str) for each in names), "variables", value, "names")
    computed = sorted({each.strip() for each in names} - {"points", "weight", ""})
    _require(bool(computed), "variables", value, "at least one name, such as 'density'")
    return computed


def _as_lengths(value: Any, name: str, expected: str, may_skip: bool = False) -> Any:
    is_list = np.iterable(value) and not isinstance(value, str)
    lengths = list(value) if is_list else [value]
    is_valid = all(
        (each is None and may_skip) or (_is_number(each) and 1e-50 <= each <= 1e50)
        for each in lengths
    )
    _require(is_valid, name, value, f"{expected} coordinate")
    lengths = [each and float(each) for each in lengths]
    return lengths if is_list else lengths[0]


def as_bounds(value: Any, name: str = "bounds") -> list[list[float | None]]:
    expected = "(low, high) for each coordinate, with low below high and None for no bound"
    _require(np.iterable(value) and not isinstance(value, str), name, value, expected)
    pairs, bounds = list(value), []
    if len(pairs) == 2 and not any(map(np.iterable, pairs)):  # of the only coordinate
        pairs = [pairs]
    for pair in ([None, None] if each is None else each for each in pairs):
        _require(np.iterable(pair) and len(ends := list(pair)) == 2, name, value, expected)
        low, high = (far if end is None else end for end, far in zip(ends, _FAR, strict=True))
        is_valid = all(_is_number(end) or end in _FAR for end in (low, high)) and low < high
        _require(is_valid, name, value, expected)
        bounds.append([None if end in _FAR else float(end) for end in (low, high)])
    return bounds


def bounds_as_array(bounds: Any, ambient_dim: int) -> np.ndarray:
    """The lower ones and the upper ones, infinite where there are none."""
    array = np.repeat(np.array(_FAR)[:, None], ambient_dim, axis=1)
    for axis, ends in enumerate(bounds):
        array[:, axis] = [far if end is None else end for end, far in zip(ends, _FAR, strict=True)]
    return array


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if np.iterable(value) else [value]


def _as_column(value: Any, name: str) -> str | int:
    _require(isinstance(value, str | Integral), name, value, "given by name or position")
    return value.strip() if isinstance(value, str) else int(value)

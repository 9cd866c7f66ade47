"""What the user asks for, checked before any work starts."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, Self, TypedDict

import numpy as np

from distkde._errors import InputError
from distkde._times import as_seconds

AUTO = "auto"
# This is `keep_withheld` in a store from before that flag was read. It counts those points unasked.
UNCHECKED = "unchecked"
MOST_COMPONENTS = 64
_FAR = (-math.inf, math.inf)
_BOUNDS = "(low, high) for each coordinate, with low below high and None for no bound"

# A parser returns a value in the form that is stored, or raises a ValueError or a TypeError.
Parser = Callable[[Any], Any]


def _parsed(value: Any, name: str, expected: str, parse: Parser) -> Any:
    try:
        return parse(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {expected}, not {value!r:.80}") from None


def _require(is_valid: Any, value: Any = None) -> Any:
    if not is_valid:
        raise ValueError
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _number(kind: type, is_valid: Callable[[Any], bool], value: Any) -> Any:
    _require(_is_number(value) and is_valid(value) and (kind is float or value % 1 == 0))
    return kind(value)


def _flag(value: Any) -> bool:
    return bool(_require(isinstance(value, bool | np.bool_), value))


def _text(value: Any) -> str:
    return _require(isinstance(value, str), value)


def _nothing_else(value: Any) -> None:
    raise ValueError


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if np.iterable(value) else [value]


def _column(value: Any) -> str | int:
    return int(value) if isinstance(value, Integral) else _text(value).strip()


def _flag_or_column(value: Any) -> bool | str | int:
    return bool(value) if isinstance(value, bool | np.bool_) else _column(value)


def _columns(value: Any) -> list[str | int]:
    return _require(columns := list(map(_column, _items(value))), columns)


def _classes(value: Any) -> list[int]:
    codes = sorted({int(str(each)) for each in _items(value)})
    return _require(codes and 0 <= codes[0] <= codes[-1] < 256, codes)


def _variables(value: Any) -> list[str]:
    """Return the names without those of the coordinates and weights, which every result has."""
    names = sorted({_text(each).strip() for each in _items(value)} - {"points", "weight", ""})
    return _require(names, names)


def _dtype(value: Any) -> str:
    return _require((name := np.dtype(value).name) in ("float64", "float32"), name)


def _lengths(value: Any, may_skip: bool = False) -> Any:
    length = partial(_number, float, lambda each: 1e-50 <= each <= 1e50)
    if isinstance(value, Mapping):
        return {name: _lengths(each) for name, each in value.items()}
    if not np.iterable(value):
        return length(as_seconds(value))
    return [None if each is None and may_skip else length(as_seconds(each)) for each in value]


def _bounds(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(
            zip(
                value,
                _bounds([(None, None) if each is None else each for each in value.values()]),
                strict=True,
            )
        )
    pairs, bounds = list(value), []
    if len(pairs) == 2 and not any(map(np.iterable, pairs)):  # They are the only coordinate's.
        pairs = [pairs]
    for pair in ([None, None] if each is None else each for each in pairs):
        ends = zip(map(as_seconds, pair), _FAR, strict=True)
        low, high = (far if end is None else end for end, far in ends)
        _require(all(_is_number(end) or end in _FAR for end in (low, high)) and low < high)
        bounds.append([None if end in _FAR else float(end) for end in (low, high)])
    return bounds


def _crs(value: Any) -> str:
    if isinstance(value, str | Integral):
        return f"EPSG:{value}" if str(value).isdecimal() else str(value)
    if isinstance(value, tuple):
        return ":".join(map(str, value))
    if isinstance(value, dict):
        return json.dumps(value, default=str)
    return _require(hasattr(value, "to_wkt"), value).to_wkt()


def _option(default: Any, expected: str, parse: Parser, *words: str) -> Any:
    """Declare a field that takes its default, one of those words, or whatever `parse` accepts."""
    return field(default=default, metadata={"check": (expected, parse), "words": (default, *words)})


def _choice(default: str | None, *words: str) -> Any:
    *most, last = map(repr, filter(None, (*words, default)))
    return _option(default, f"{', '.join(most)} or {last}", _nothing_else, *words)


def _whole(default: Any, expected: str, is_valid: Callable[[Any], bool]) -> Any:
    return _option(default, expected, partial(_number, int, is_valid))


def _real(default: Any, expected: str, is_valid: Callable[[Any], bool], *words: str) -> Any:
    return _option(default, expected, partial(_number, float, is_valid), *words)


@dataclass
class _Checked:
    def __post_init__(self) -> None:
        for each in filter(lambda each: each.metadata, fields(self)):
            value = getattr(self, each.name)
            if not (isinstance(value, str | None) and value in each.metadata["words"]):
                setattr(self, each.name, _parsed(value, each.name, *each.metadata["check"]))

    @classmethod
    def among(cls, arguments: Mapping[str, Any], *without: str) -> Self:
        """Return one that is made from those of the arguments that name its fields."""
        names = {each.name for each in fields(cls)}.difference(without)
        return cls(**{name: value for name, value in arguments.items() if name in names})


@dataclass
class Settings(_Checked):
    """These say how the density is estimated, and which variables a result has."""

    bandwidth: Any = _real(
        AUTO,
        "a positive number from 1e-100 to 1e100, 'auto' or 'scaling'",
        lambda h: 1e-100 < h < 1e100,
        "scaling",
    )
    dim: Any = _whole(AUTO, "a positive whole number or 'auto'", lambda n: n >= 1)
    method: str = _choice(AUTO, "exact", "fast")
    strategy: str = _choice(AUTO, "broadcast", "blocked")
    block_size: int | None = _whole(None, "a positive whole number of points", lambda n: n >= 1)
    ratio: float = _real(2.0, "a number above 1", lambda ratio: ratio > 1)
    tangent: bool = _option(True, "True or False", _flag)
    tol: float = _real(1e-6, "at least 0 and below 1", lambda share: 0 <= share < 1)
    leave_one_out: bool = _option(False, "True or False", _flag)
    estimator: str = _option(AUTO, "a name or 'auto'", _text)
    neighbours: Any = _real(AUTO, "at least 1, or 'auto'", lambda n: n >= 1)
    adaptivity: Any = _real(AUTO, "from 0 to 1, or 'auto'", lambda power: 0 <= power <= 1)
    support: str = _choice(AUTO, "found", "everywhere")
    variables: Any = _option(None, "names, or at least one name such as 'density'", _variables)
    dtype: Any = _option("float64", "float64 or float32", _dtype)
    order: Any = _whole(AUTO, "0, 1, 2 or 'auto'", lambda n: 0 <= n <= 2)
    mixture: Any = _whole(
        AUTO,
        f"a number of components from 0 to {MOST_COMPONENTS}, or 'auto'",
        lambda n: 0 <= n <= MOST_COMPONENTS,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.support == "everywhere" and self.order != AUTO:
            raise InputError(f"order must be 'auto' without a support, not {self.order}")

    def with_outputs_of(self, other: "Settings") -> "Settings":
        """Return these with the other's settings that change a result, but no parameter."""
        names = ("leave_one_out", "variables", "dtype")
        return replace(self, **{name: getattr(other, name) for name in names})

    @property
    def is_smoothing_open(self) -> bool:
        """Return whether the likelihood estimator may smooth as the points ask."""
        return self.neighbours == self.adaptivity == AUTO and not self.has_fixed_kernel

    @property
    def has_fixed_kernel(self) -> bool:
        """Return whether nothing but a bandwidth says how the likelihood estimator smooths."""
        is_alone = self.neighbours == self.adaptivity == AUTO and self.mixture in (AUTO, 0)
        return self.has_bandwidth and is_alone

    @property
    def has_bandwidth(self) -> bool:
        return not isinstance(self.bandwidth, str)

    @property
    def paper_options(self) -> list[str]:
        """Return the names of those settings of the paper's estimator that are given."""
        return self._changed("bandwidth", "ratio", "tangent", "tol")

    @property
    def likelihood_options(self) -> list[str]:
        return self._changed("neighbours", "adaptivity", "support", "order", "mixture")

    def _changed(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]


class Within(TypedDict):
    """This is a study area in the points' own coordinates, or on the globe in degrees."""

    wkb: str  # in base64
    area: float
    box: list[float]


@dataclass
class ReadOptions(_Checked):
    """These say how rows of a file or table become points."""

    columns: Any = _option(None, "names or positions", _columns)
    weights: str | int | None = _option(None, "given by name or position", _column)
    lonlat: bool = _option(False, "True or False", _flag)
    classes: Any = _option(None, "LAS class numbers from 0 to 255", _classes)
    drop_invalid: bool = _option(False, "True or False", _flag)
    decimal: str | None = _choice(None, ".", ",")
    keep_withheld: bool | str = _option(False, "True or False", _flag, UNCHECKED)
    # The next three are what the user knows of the coordinates. One number stands for all of them.
    scale: Any = _option(
        None,
        "'auto', 'std', 'covariance', 'warp', or a positive length for each coordinate",
        _lengths,
        AUTO,
        "warp",
        "std",
        "covariance",
    )
    period: Any = _option(
        None,
        "one positive length, or such a length or None for each coordinate",
        partial(_lengths, may_skip=True),
    )
    bounds: Any = _option(None, _BOUNDS, _bounds)
    returns: str | None = _choice(None, "first", "last")
    layer: str | None = _option(None, "a name", _text)  # It may also name a sheet or an array.
    plan_view: bool = False  # A map takes only the first two coordinates.
    within: Any = None  # It is as given, until opening the points makes it a `Within`.
    crs: Any = _option(None, "one that pyproj takes, such as 'EPSG:25832'", _crs)
    by: str | int | None = None  # A map groups the points by this column.
    chain: Any = _option(AUTO, "True, False, 'auto' or a column", _flag_or_column)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by is not None and self.chain_column not in (None, self.by):
            raise InputError("with --by, --chain can name only the same column")
        self.scale = None if self.scale == AUTO else self.scale
        if self.scale == "covariance" and (self.period or self.bounds):
            raise InputError(
                "scale='covariance' mixes the coordinates, so none can have a period or bounds; "
                "give scale='std'"
            )
        if self.scale == "warp" and (self.within is not None or self.plan_view):
            raise InputError("scale='warp' is for tables; it would bend a map or a study area")
        if self.within is not None and (self.period or self.bounds):
            raise InputError(
                "within says where the points end, so give no period or bounds with it"
            )
        if self.lonlat and (given := list(self.of_coordinates)):
            raise InputError(
                f"{given[0]} does not apply on the globe. Leave it out; or, to take degrees as "
                "lengths, name them with --columns and give a --scale, with no --lonlat."
            )

    @property
    def chain_column(self) -> str | int | None:
        return None if isinstance(self.chain, bool) or self.chain == AUTO else self.chain

    @property
    def is_surface(self) -> bool:
        return self.lonlat or self.within is not None

    @property
    def las_filters(self) -> dict[str, Any]:
        """Return those that are given. The rows that they exclude do not appear in a result."""
        named = {"classes": self.classes, "returns": self.returns}
        return {name: value for name, value in named.items() if value}

    @property
    def of_coordinates(self) -> dict[str, Any]:
        named = {"scale": self.scale, "period": self.period, "bounds": self.bounds}
        return {name: value for name, value in named.items() if value is not None}

    def periods(self, ambient_dim: int) -> list[float | None]:
        return self.period if isinstance(self.period, list) else [self.period] * ambient_dim

    def for_columns(self, columns: list[str], ambient_dim: int) -> "ReadOptions":
        """Return them checked for those columns, with a list in place of each dictionary."""
        unnamed = {"scale": 1.0, "period": None, "bounds": (None, None)}
        listed: dict[str, Any] = {
            name: in_order(
                value, columns or list(map(str, range(ambient_dim))), name, unnamed[name]
            )
            for name, value in self.of_coordinates.items()
            if isinstance(value, dict)
        }
        if listed:
            return replace(self, **listed).for_columns(columns, ambient_dim)
        for name, value in self.of_coordinates.items():
            if isinstance(value, list) and len(value) != ambient_dim:
                raise InputError(
                    f"{name} needs an entry for each coordinate: it has {len(value)}, and the "
                    f"points have {ambient_dim}"
                )
        pairs = zip(self.periods(ambient_dim), self.bounds or (), strict=False)
        for axis, (period, ends) in enumerate(pairs):
            if period and ends != [None, None]:
                raise InputError(f"coordinate {axis} has a period, so it can have no bounds")
        return self


def in_order(by_name: Mapping[Any, Any], columns: list[str], what: str, other: Any) -> list[Any]:
    """Return an entry for each of the columns, which is `other` for those that are not named."""
    known = [each.casefold() for each in columns]
    if unknown := [name for name in by_name if str(name).casefold() not in known]:
        have = f"are {', '.join(columns)}" if columns else "have no names"
        raise InputError(f"{what} names the column {unknown[0]!r}, but the coordinates {have}")
    folded = {str(name).casefold(): value for name, value in by_name.items()}
    return [folded.get(each, other) for each in known]


def as_bounds(value: Any, name: str) -> list[list[float | None]]:
    return _parsed(value, name, _BOUNDS, _bounds)


def bounds_as_array(bounds: Any, ambient_dim: int) -> np.ndarray:
    """Return a row of lower bounds and one of upper bounds, infinite where there are none."""
    array = np.repeat(np.array(_FAR)[:, None], ambient_dim, axis=1)
    for axis, ends in enumerate(bounds):
        array[:, axis] = [far if end is None else end for end, far in zip(ends, _FAR, strict=True)]
    return array

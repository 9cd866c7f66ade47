"""Deciding which columns are the coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkde._errors import DegreesError, InputError
from distkde._io.readers.base import Schema
from distkde._io.readers.point_numbers import names_point_number, starts_with_point_number
from distkde._log import warn
from distkde._settings import ReadOptions

MOST_AXES = 1000

_ALIASES = {
    **dict.fromkeys(("lon", "lng", "long", "longitude"), "lon"),
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **{name: name for name in ("x", "y", "z", "easting", "northing")},
}
_HEIGHT = "elevation|elev|ele|height|hgt|ht|altitude|alt"
_BEFORE_VERTICAL = "point|pt|pos|position|coord|ground|surface|terrain|gps|gnss|geodetic|msl"
_BEFORE_VERTICAL += "|ortho(metric)?|ell|ellip(soid(al)?)?|abs(olute)?"
_AFTER_VERTICAL = "in|[mck]?m|met(er|re)s?|(us ?)?(ft|feet|foot)|ftus|m? ?a ?s ?l|a?msl|agl|ahd|od"
_AFTER_VERTICAL += r"|(navd|ngvd|egm|wgs) ?\d*|above sea level|ortho(metric)?|ellip(soid(al)?)?"
_AFTER_VERTICAL += "|coord(inate)?|pos(ition)?|val(ue)?"
# Names of a third coordinate other than a bare z, from the surest to the least sure.
_VERTICAL = {
    each: re.compile(rf"(({_BEFORE_VERTICAL}) ?)?({words})( ?({_AFTER_VERTICAL}))*")
    for each, words in (
        ("qualified z", "z"),
        ("height", f"{_HEIGHT}|h(?![a-z])|rl|reduced level|h(ö|oe)he"),
    )
}
_MENTIONS_HEIGHT = re.compile(rf"\b({_HEIGHT}|z|depth)\b|elevation|height|altitude")
_UNIT = re.compile(r"[(\[_ ](mm|cm|m|km|ft|feet|met(?:er|re)s?)[)\]]?$")
_UNIT_SYMBOLS = {"feet": "ft"} | dict.fromkeys(("meter", "meters", "metre", "metres"), "m")
_NO_COORDINATE = re.compile(
    r"^$|^unnamed|time|date|intensit|reflect|amplitude|colou?r|class|label|weight|return|normal|index"
    r"|(^|[ _])(id|idx|[fop]id|(object|point|row)id|red|green|blue"
    r"|rgba?|alpha|n[xyz]|row|count|year)($|[ _])"
)


class Selection(NamedTuple):
    coordinates: list[int]
    weight: int | None
    labels: list[str]  # of the coordinates, if they have names
    has_crs: bool  # whether the file's CRS is theirs
    unit: str | None

    def describe(self) -> str:
        shown = self.labels or [str(index) for index in self.coordinates]
        listed = ", ".join(shown if len(shown) < 9 else [*shown[:3], "...", shown[-1]])
        return f"columns {listed} as coordinates"


def role(name: str) -> str | None:
    """The coordinate that a column name stands for, ignoring letter case and a unit."""
    word = re.sub(r"\s*[(\[].*[)\]]$|[_ ](m|ft|km|deg|dd|degrees)$", "", name.strip().lower())
    word = word.removeprefix("decimal")
    if "_" in word and _ALIASES.get(last := word.rpartition("_")[2]) in ("lon", "lat"):
        word = last
    vertical = (each for each, pattern in _VERTICAL.items() if pattern.fullmatch(_words(word)))
    return _ALIASES.get(word) or next(vertical, None)


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def names_coordinates(names: Sequence[str]) -> bool:
    roles = {role(name) for name in names}
    return any(roles >= pair for pair in ({"x", "y"}, {"lon", "lat"}, {"easting", "northing"}))


def select(schema: Schema, options: ReadOptions, name: str) -> Selection:
    table = _Table(schema, name, options.plan_view)
    if schema.contradiction and options.columns is None:
        raise InputError(
            f"{name} {schema.contradiction}. Give the file its true CRS; or name the coordinates "
            f"with --columns {','.join(map(table.label, schema.geometry))} (columns=), and they "
            "are taken as lengths with no CRS."
        )
    weight = None if options.weights is None else table.position(options.weights)
    if options.columns is not None:
        chosen = table.as_given([table.position(each) for each in options.columns], options.lonlat)
    else:
        others = [index for index in range(schema.width) if index != weight]
        chosen = table.on_globe(others) if options.lonlat else table.by_default(others)
    if options.plan_view:
        chosen = table.from_above(chosen, options.columns is not None)
    if weight in chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{name}: a column is used twice; check --columns and --weights")
    _check_shape(schema, len(chosen), name)
    units = {found[1] for index in chosen if (found := _UNIT.search(table.label(index).lower()))}
    units = {_UNIT_SYMBOLS.get(unit, unit) for unit in units}
    if len(units) > 1:
        warn(f"{name} has coordinates in {' and '.join(sorted(units))}; distances mix these units")
    for index in [*chosen, *([] if weight is None else [weight])]:
        if schema.is_numeric and not schema.is_numeric[index] and not schema.head.size:
            raise InputError(f"{name}: column {table.label(index)} does not hold numbers")
    labels = [table.label(index) for index in chosen] if schema.names else []
    has_crs = table.has_crs(chosen)
    unit = schema.unit if has_crs else None
    if options.plan_view and not unit and len(units) == 1:
        unit = units.pop() if all(_UNIT.search(each.lower()) for each in labels) else None
    return Selection(chosen, weight, labels, has_crs, unit)


def _check_shape(schema: Schema, axes: int, name: str) -> None:
    if not axes:
        raise InputError(f"{name} has no coordinate columns")
    rows = schema.rows
    if axes > MOST_AXES or (rows is not None and 0 < rows <= 3 and axes > 128):
        count = "" if rows is None else f" and {rows:,} points"
        raise InputError(
            f"{name} has {axes:,} coordinates per point{count}. Rows must be points, so it may "
            f"need to be transposed (.T); the limit is {MOST_AXES} coordinates."
        )


def _is_whole(values: np.ndarray) -> bool:
    return not (values[np.isfinite(values)] % 1).any()


class _Table:
    def __init__(self, schema: Schema, name: str, plan_view: bool) -> None:
        self.schema, self.name, self.plan_view = schema, name, plan_view
        self.names = schema.names or []

    def label(self, index: int) -> str:
        return self.names[index] if self.names else str(index)

    def ask(self, reason: str) -> InputError:
        width = self.schema.width
        listed = ", ".join(repr(name) for name in self.names[:20]) + (", ..." if width > 20 else "")
        return InputError(
            f"{self.name}: {reason}. Choose the coordinates with --columns (columns=), by name or "
            f"by position from 0. It has {width} "
            f"{f'columns: {listed}' if self.names else 'unnamed columns'}."
        )

    def position(self, column: str | int) -> int:
        if isinstance(column, str):
            for normal in (str.strip, lambda text: text.strip().casefold()):
                found = [i for i, name in enumerate(self.names) if normal(name) == normal(column)]
                if len(found) > 1:
                    raise self.ask(f"several columns are named {column!r}")
                if found:
                    return found[0]
            if (
                self.schema.convention == "xyz"
                and not self.names
                and column.lower() in ("x", "y", "z")
            ):
                column = "xyz".index(column.lower())
        elif str(column) in self.names and self.names.index(str(column)) != column:
            raise self.ask(
                f"{column} is both a position and a name; write the name as {str(column)!r}"
            )
        if str(column).isdecimal() and int(column) < self.schema.width:
            return int(column)
        raise self.ask(f"there is no column {column!r}")

    def with_roles(self, among: list[int], *roles: str) -> list[int]:
        """The columns of these roles, or none if either of the first two is absent."""
        found = [[i for i in among if self.names and role(self.names[i]) == each] for each in roles]
        if not (found[0] and found[1]):
            return []
        for each, indices in zip(roles, found, strict=True):
            if len(indices) > 1:
                raise self.ask(f"several columns could be {each}")
        return [indices[0] for indices in found if indices]

    def has_crs(self, chosen: list[int]) -> bool:
        geometry = self.schema.geometry
        return not self.schema.contradiction and geometry[:2] in ([], chosen[:2])

    def from_above(self, chosen: list[int], is_given: bool) -> list[int]:
        is_spatial = not self.names or self.schema.convention == "xyz"
        if len(chosen) == 2 or (len(chosen) == 3 and is_spatial and not is_given):
            return chosen[:2]
        raise self.ask(f"a map needs two coordinates, and {len(chosen)} would be taken")

    def as_given(self, chosen: list[int], lonlat: bool) -> list[int]:
        named = self.with_roles(chosen, "lon", "lat")
        if lonlat and len(chosen) != 2:
            raise InputError("with --lonlat, --columns takes two columns: longitude, then latitude")
        if not lonlat and (named or (self.schema.is_geographic and self.has_crs(chosen))):
            warn(
                f"{self.name}: degrees are being used as plain lengths; --lonlat puts them on the "
                "globe"
            )
        return named if lonlat and named else chosen

    def on_globe(self, among: list[int]) -> list[int]:
        if self.schema.geometry:
            if self.schema.is_geographic:
                return self.schema.geometry[:2]
            if named := self.with_roles(among, "lon", "lat"):
                return named
        if self.schema.crs and not self.schema.is_geographic:
            raise InputError(f"{self.name} has a projected CRS, not degrees; leave out --lonlat")
        chosen = self.with_roles(among, "lon", "lat") or self.with_roles(among, "x", "y")
        if not chosen and (self.names or len(among) != 2):
            raise self.ask("no longitude and latitude were found, which are wanted in that order")
        return chosen or among

    def by_default(self, among: list[int]) -> list[int]:
        if self.schema.geometry and not self.schema.is_geographic:
            return self.schema.geometry[: 2 if self.plan_view else None]
        planar = self.with_roles(among, "x", "y") or self.with_roles(among, "easting", "northing")
        has_degrees = {"lon", "lat"} <= {role(name) for name in self.names}
        if self.schema.is_geographic or (has_degrees and not planar):
            raise DegreesError(
                f"{self.name} holds longitude and latitude in degrees, between which plain "
                "distances mean nothing. Use --lonlat (lonlat=True) to place the points on the "
                "globe."
            )
        if planar:
            if has_degrees:
                warn(
                    f"{self.name}: using x and y, not its longitude and latitude; --lonlat uses "
                    "those"
                )
            return planar if self.plan_view else planar + self._vertical(among)
        if self.schema.convention == "array":
            return among
        self._refuse_point_number(among)
        if self.schema.convention == "xyz":
            return among[:3]
        self._require_plain(among)
        return among

    def _vertical(self, among: list[int]) -> list[int]:
        """The column that goes with a planar pair, if there is one."""
        is_numeric = self.schema.is_numeric or [True] * self.schema.width
        roles = {index: role(self.names[index]) for index in among}
        has_z = "z" in map(role, self.names)  # even as the weight, it is not replaced by another
        for each in ("z",) if has_z else _VERTICAL:
            found = [i for i in among if roles[i] == each and (is_numeric[i] or each == "z")]
            if len(found) > 1:
                raise self.ask(f"several columns could be {'z' if 'z' in each else each}")
            if found:
                if each == "height":
                    self._refuse_size(found[0])
                return found
        for name in (self.names[index] for index in among):
            if not has_z and _MENTIONS_HEIGHT.search(_words(name)):
                warn(f"{self.name}: {name!r} is not taken as a third coordinate; --columns adds it")
        return []

    def _refuse_size(self, height: int) -> None:
        first_words = [_words(name).partition(" ")[0] for name in self.names]
        if {"height": "width", "h": "w"}.get(first_words[height]) in first_words:
            raise self.ask(f"beside a width, {self.label(height)!r} may be a size or a coordinate")

    def _refuse_point_number(self, among: list[int]) -> None:
        if len(among) < 4 or not self.schema.head.size:
            return
        head = self.schema.head[:, among]
        is_named_so = bool(self.names) and names_point_number(self.names[among[0]])
        if self.schema.convention == "xyz":
            is_number = starts_with_point_number(head) or bool(np.isnan(head[:, 0]).all())
        else:  # any table may start with a whole quantity, so the name must agree
            is_number = is_named_so and starts_with_point_number(head)
        if is_number or (is_named_so and self.schema.convention == "xyz" and _is_whole(head[:, 0])):
            raise self.ask(
                f"column {self.label(among[0])!r} looks like a point number or id, not a "
                "coordinate (1,2,3 takes the next three, or 2,1,3 if northing comes first)"
            )

    def _require_plain(self, among: list[int]) -> None:
        lowered = [name.strip().lower() for name in self.names]
        has_colour = {"r", "g", "b"} <= set(lowered)
        for index in among:
            if self.schema.is_numeric and not self.schema.is_numeric[index]:
                raise self.ask(
                    f"there is no x and y, and column {self.label(index)!r} is not numeric"
                )
            if lowered and len(among) > 1 and (has_colour or _NO_COORDINATE.search(lowered[index])):
                raise self.ask("there is no x and y, and not every column looks like a coordinate")
        if len(self.schema.head) < 3 or len(among) == 1:
            return self._doubt_unnamed(among, False)
        head = self.schema.head[:, among]
        is_whole = (head == np.round(head)).all(axis=0)
        if (is_count := (np.diff(head, axis=0) == 1).all(axis=0) & is_whole).any():
            raise self.ask(
                f"column {self.label(among[is_count.argmax()])!r} counts rows, like an id"
            )
        return self._doubt_unnamed(among, bool(is_whole.any()))

    def _doubt_unnamed(self, among: list[int], has_integers: bool) -> None:
        if self.names or not 3 < len(among) <= MOST_AXES:
            return
        if has_integers or len(among) in (6, 7):
            raise self.ask(
                "some columns may be intensity, colour or normals (0,1,2 takes the first three)"
            )
        warn(
            f"{self.name}: all {len(among)} unnamed columns are taken as coordinates; --columns "
            "chooses"
        )

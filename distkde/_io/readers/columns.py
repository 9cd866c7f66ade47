"""Deciding which columns are the coordinates."""

import re
from typing import NamedTuple

import numpy as np

from distkde._errors import DegreesError, InputError
from distkde._io.readers.axis_names import (
    MENTIONS_HEIGHT,
    VERTICAL,
    AxisPair,
    axis_pairs,
    is_north_first,
    role,
    words_of,
)
from distkde._io.readers.base import CHAINS_HINT, Schema
from distkde._io.readers.given_crs import refuse_mismatch
from distkde._io.readers.point_numbers import names_point_number, starts_with_point_number
from distkde._log import warn
from distkde._settings import ReadOptions

MOST_AXES = 1000
_DRAWS_PER_CHAIN = 20  # at least, for each chain that there is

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
    has_height: bool  # whether the z of that CRS is among them
    unit: str | None
    by: int | None

    def describe(self) -> str:
        shown = self.labels or [str(index) for index in self.coordinates]
        listed = ", ".join(shown if len(shown) < 9 else [*shown[:3], "...", shown[-1]])
        return f"columns {listed} as coordinates"


def select(schema: Schema, options: ReadOptions, name: str) -> Selection:
    table = _Table(schema, name, options.plan_view)
    if schema.contradiction and options.columns is None:
        raise InputError(
            f"{name} {schema.contradiction}. Give the file its true CRS; or name the coordinates "
            f"with --columns {','.join(map(table.label, schema.geometry))} (columns=), and they "
            "are taken as lengths with no CRS."
        )
    weight = None if options.weights is None else table.position(options.weights)
    by = None if options.by is None else table.position(options.by)
    if options.columns is not None:
        chosen = table.as_given([table.position(each) for each in options.columns], options.lonlat)
    else:
        if schema.convention == "array":  # before an absurd width is gone through
            _check_shape(schema, schema.width - len({weight, by} - {None}), name)
        others = [index for index in range(schema.width) if index not in (weight, by)]
        chosen = table.on_globe(others) if options.lonlat else table.by_default(others)
        if schema.doubt:
            warn(f"{name} {schema.doubt}")
    if options.plan_view:
        chosen = table.from_above(chosen, options.columns is not None)
    if weight in chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{name}: a column is used twice; check --columns and --weights")
    if by is not None and by in (*chosen, weight):
        raise InputError(f"{name}: --by needs a column that is no coordinate, and not the weights")
    _check_shape(schema, len(chosen), name)
    if is_given := options.crs is not None and schema.crs == options.crs:
        refuse_mismatch(schema, chosen, name)
        schema.axes = schema.axes or {column: axis for axis, column in enumerate(chosen)}
    units = {found[1] for index in chosen if (found := _UNIT.search(table.label(index).lower()))}
    units = {_UNIT_SYMBOLS.get(unit, unit) for unit in units}
    if len(units) > 1:
        warn(f"{name} has coordinates in {' and '.join(sorted(units))}; distances mix these units")
    for index in [*chosen, *([] if weight is None else [weight])]:
        if schema.is_numeric and not schema.is_numeric[index] and not schema.head.size:
            raise InputError(f"{name}: column {table.label(index)} does not hold numbers")
    labels = [table.label(index) for index in chosen] if schema.names else []
    axes = [schema.axes.get(index) for index in chosen]
    unit = schema.unit if None not in axes else None
    if options.plan_view and not unit and len(units) == 1:
        unit = units.pop() if all(_UNIT.search(each.lower()) for each in labels) else None
    if is_given and not table.has_crs(chosen):
        raise table.ask("a CRS is given, so the first two coordinates must be its x and y")
    return Selection(chosen, weight, labels, table.has_crs(chosen), 2 in axes, unit, by)


def _check_shape(schema: Schema, axes: int, name: str) -> None:
    if not axes:
        raise InputError(f"{name} has no coordinate columns")
    rows = schema.rows
    if axes > MOST_AXES or (rows is not None and 0 < rows <= 3 and axes > 128):
        count = "" if rows is None else f" and {rows:,} points"
        raise InputError(
            f"{name} has {axes:,} coordinates per point{count}. Rows must be points, so it may "
            f"need to be transposed (.T); the limit is {MOST_AXES} coordinates. {CHAINS_HINT}"
        )


def warn_of_chains(schema: Schema, axes: int, name: str) -> None:
    if schema.convention == "array" and 0 < (schema.rows or 0) * _DRAWS_PER_CHAIN <= axes:
        warn(f"{name} is taken as {schema.rows} points of {axes} coordinates. {CHAINS_HINT}")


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
            is_axis = self.schema.convention == "xyz" and column.lower() in ("x", "y", "z")
            if is_axis and not self.names:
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
        axes = [self.schema.axes.get(index) for index in chosen[:2]]
        return not self.schema.contradiction and axes == [0, 1]

    def pairs(self, among: list[int]) -> list[AxisPair]:
        """Of an east and a north column, under less plain names than `with_roles` knows."""
        is_numeric = self.schema.is_numeric or [True] * self.schema.width
        usable = {index for index in among if is_numeric[index]}
        return axis_pairs([name if at in usable else "" for at, name in enumerate(self.names)])

    def in_degrees(self, among: list[int]) -> list[int]:
        """Longitude and latitude by name, or none."""
        if named := self.with_roles(among, "lon", "lat"):
            return named
        pairs = [each for each in self.pairs(among) if each.is_degrees]
        return self._only([each for each in pairs if each.is_sure] or pairs)

    def _only(self, pairs: list[AxisPair]) -> list[int]:
        if len(pairs) > 1:
            raise self.ask("several pairs of columns could be the place")
        return [pairs[0].east, pairs[0].north] if pairs else []

    def _degrees_error(self) -> DegreesError:
        return DegreesError(
            f"{self.name} holds longitude and latitude in degrees, between which plain distances "
            "mean nothing. Use --lonlat (lonlat=True) to place the points on the globe."
        )

    def _warn_of_degrees(self) -> None:
        warn(
            f"{self.name}: degrees are being used as plain lengths; --lonlat puts them on the globe"
        )

    def from_above(self, chosen: list[int], is_given: bool) -> list[int]:
        is_spatial = not self.names or self.schema.convention == "xyz"
        if len(chosen) == 2 or (len(chosen) == 3 and is_spatial and not is_given):
            return chosen[:2]
        raise self.ask(f"a map needs two coordinates, and {len(chosen)} would be taken")

    def as_given(self, chosen: list[int], lonlat: bool) -> list[int]:
        if lonlat:
            if len(chosen) != 2:
                raise InputError(
                    "with --lonlat, --columns takes two columns: longitude, then latitude"
                )
            return self.in_degrees(chosen) or chosen
        is_named = any(each.is_degrees and each.is_sure for each in self.pairs(chosen))
        is_declared = self.schema.is_geographic and self.has_crs(chosen)
        if is_named or is_declared or self.with_roles(chosen, "lon", "lat"):
            self._warn_of_degrees()
        return chosen

    def on_globe(self, among: list[int]) -> list[int]:
        if self.schema.geometry:
            if self.schema.is_geographic:
                return self.schema.geometry[:2]
            if named := self.in_degrees(among):
                return named
        if self.schema.crs and not self.schema.is_geographic:
            raise InputError(f"{self.name} has a projected CRS, not degrees; leave out --lonlat")
        chosen = self.in_degrees(among) or self.with_roles(among, "x", "y")
        chosen = chosen or self._only([each for each in self.pairs(among) if each.is_sure])
        if not chosen and (self.names or len(among) != 2):
            raise self.ask("no longitude and latitude were found, which are wanted in that order")
        return chosen or among

    def by_default(self, among: list[int]) -> list[int]:
        if self.schema.geometry and not self.schema.is_geographic:
            return self.schema.geometry[: 2 if self.plan_view else None]
        planar = self.with_roles(among, "x", "y") or self.with_roles(among, "easting", "northing")
        has_degrees = {"lon", "lat"} <= {role(name) for name in self.names}
        if self.schema.is_geographic or (has_degrees and not planar):
            raise self._degrees_error()
        if planar:
            if has_degrees:
                warn(
                    f"{self.name}: using x and y, not its longitude and latitude; --lonlat uses "
                    "those"
                )
            glossed = self.pairs(planar)
            if self.plan_view:
                return self._place(glossed) if glossed else planar
            return self._as_they_stand(planar, glossed) + self._vertical(among)
        pairs = self.pairs(among)
        places = [each for each in pairs if each.is_sure]
        if self.plan_view and (places or (pairs and len(among) == 2)):
            return self._place(places or pairs)
        try:
            chosen = self._in_order(among)
        except InputError:
            if not places or self.schema.convention == "xyz":  # that goes by position
                raise
            return self._place(places) + self._vertical(among)
        return self._as_they_stand(chosen, places)

    def _as_they_stand(self, chosen: list[int], places: list[AxisPair]) -> list[int]:
        """Arrays of queries follow this order, so it is not changed unasked."""
        if any(each.is_degrees for each in places):
            self._warn_of_degrees()
        elif places and is_north_first(labels := [self.label(index) for index in chosen]):
            warn(
                f"{self.name}: {labels[0]!r} is the first coordinate, so grids and pictures "
                "are transposed; --columns (columns=) gives another order"
            )
        return chosen

    def _place(self, pairs: list[AxisPair]) -> list[int]:
        """East and north. Lengths are preferred to degrees, as x and y are."""
        lengths = [each for each in pairs if not each.is_degrees]
        chosen = self._only(lengths or pairs)
        if not lengths and pairs[0].is_sure:
            raise self._degrees_error()
        if not lengths:
            warn(
                f"{self.name}: if {self.label(chosen[0])!r} and {self.label(chosen[1])!r} are "
                "longitude and latitude, --lonlat puts them on the globe"
            )
        return chosen

    def _in_order(self, among: list[int]) -> list[int]:
        """Of a table that names no plain x and y."""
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
        for each in ("z",) if has_z else VERTICAL:
            found = [i for i in among if roles[i] == each and (is_numeric[i] or each == "z")]
            if len(found) > 1:
                raise self.ask(f"several columns could be {'z' if 'z' in each else each}")
            if found:
                if each == "height":
                    self._refuse_size(found[0])
                return found
        for name in (self.names[index] for index in among):
            if not has_z and MENTIONS_HEIGHT.search(words_of(name)):
                warn(f"{self.name}: {name!r} is not taken as a third coordinate; --columns adds it")
        return []

    def _refuse_size(self, height: int) -> None:
        first_words = [words_of(name).partition(" ")[0] for name in self.names]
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

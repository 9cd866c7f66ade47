"""Deciding which columns are the coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.axis_names import (
    MENTIONS_HEIGHT,
    AxisPair,
    axis_pairs,
    height_rank,
    is_north_first,
    words_of,
)
from distkde._io.readers.base import CHAINS_HINT, Schema
from distkde._io.readers.given_crs import refuse_mismatch
from distkde._io.readers.lengths import in_one_unit, level_heights
from distkde._io.readers.point_numbers import names_point_number, starts_with_point_number
from distkde._log import log, warn
from distkde._settings import ReadOptions
from distkde._store.manifest import Source

MOST_AXES = 1000
_DRAWS_PER_CHAIN = 20  # An array with so many more columns than rows may hold chains.

# These names say that a column identifies, classes, weighs or colours its rows.
_NO_COORDINATE = re.compile(
    r"^(|index|class(ification)?|label|intensity|(sample[ _]?)?weights?)$"
    r"|^unnamed|^normal[ _]?[xyz]$"
    r"|(^|[ _])(id|idx|[fop]id|(object|point|row)id|red|green|blue|rgba?|n[xyz]|row)($|[ _])"
)


class Selection(NamedTuple):
    coordinates: list[int]
    weight: int | None
    labels: list[str]  # These are the names of the coordinates, if they have any.
    has_crs: bool  # The file's CRS describes the first two coordinates.
    has_height: bool  # The z of that CRS is among the coordinates.
    unit: str | None
    by: int | None
    is_on_globe: bool
    conversion: list[float] | None  # Each coordinate is multiplied by its factor.
    times: list[str] | None  # If any coordinate is a time, each has its `TIME_UNITS` or "".

    def describe(self) -> str:
        shown = self.labels or [str(index) for index in self.coordinates]
        listed = ", ".join(shown if len(shown) < 9 else [*shown[:3], "...", shown[-1]])
        meaning = "degrees on the globe" if self.is_on_globe else "coordinates"
        converted = f", times {self.conversion} to share a unit" if self.conversion else ""
        return f"columns {listed} as {meaning}{converted}"


def select(
    schema: Schema, options: ReadOptions, name: str, like: Source | None, first: Source | None
) -> Selection:
    """Choose the columns of an input.

    Queries and appended points are read `like` a source. Others take the units of the `first`.
    """
    table = _Table(schema, name, options.plan_view)
    weight = None if options.weights is None else table.position(options.weights)
    grouping = options.chain_column if options.by is None else options.by
    by = None if grouping is None else table.position(grouping)
    if schema.convention == "array" and options.columns is None:
        # An absurd width is refused before its columns are gone through.
        _check_shape(schema, schema.width - len({weight, by} - {None}), name)
    chosen, is_on_globe = _coordinates(table, options, like, (weight, by))
    if options.plan_view:
        is_spatial = not options.columns and (not schema.names or schema.convention == "xyz")
        if len(chosen) not in (2, 2 + is_spatial):
            raise table.ask(f"a map needs two coordinates, and {len(chosen)} would be taken")
        chosen = chosen[:2]
    if weight in chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{name}: a column is used twice; check --columns and --weights")
    if by is not None and by in (*chosen, weight):
        raise InputError(
            f"{name}: --by or --chain needs a column that is no coordinate, and not the weights"
        )
    _check_shape(schema, len(chosen), name)
    if is_given := options.crs is not None and schema.crs == options.crs:
        refuse_mismatch(schema, chosen, name)
        schema.axes = schema.axes or {column: axis for axis, column in enumerate(chosen)}
    for index in [*chosen, *([] if weight is None else [weight])]:
        if schema.is_numeric and not schema.is_numeric[index] and not schema.head.size:
            raise InputError(f"{name}: column {table.label(index)} does not hold numbers")
    axes = [None if schema.contradiction else schema.axes.get(index) for index in chosen]
    if is_given and axes[:2] != [0, 1]:
        raise table.ask("a CRS is given, so the first two coordinates must be its x and y")
    labels, unit, factors = in_one_unit(
        table.labels(chosen),
        schema.unit if None not in axes else None,
        like or first,
        options.scale is not None,
    )
    # A model whose own heights are in this other unit takes further ones as they are.
    is_as_stored = like and like.vertical_crs and like.vertical_crs == schema.vertical_crs
    if 2 in axes and not (options.scale or is_as_stored) and (factor := level_heights(schema)) != 1:
        factors[axes.index(2)] = factor
    conversion = factors if set(factors) != {1} and not is_on_globe else None
    labels = labels if schema.names else []
    times = [schema.times.get(index, "") for index in chosen]
    known = axes[:2] == [0, 1], 2 in axes, unit, by, is_on_globe, conversion
    return Selection(
        chosen, weight, labels, *known, times if any(times) else like.times if like else None
    )


def _coordinates(
    table: "_Table", options: ReadOptions, like: Source | None, taken: Sequence[int | None]
) -> tuple[list[int], bool]:
    """Return the columns in their order, and whether they are to be placed on the globe."""
    schema, asked = table.schema, options.columns
    is_bare = not (asked or options.lonlat or schema.crs or schema.geometry or schema.doubt)
    if like and like.columns and is_bare and set(like.columns) <= set(table.names):
        asked = like.columns
    if asked is None:
        others = [index for index in range(schema.width) if index not in taken]
        has_time = options.lonlat and like and like.times and not table.names
        chosen = table.by_default(others[:2] if has_time else others, options.lonlat)
        rest = [index for index in others if index not in chosen]
        chosen = chosen + (rest if has_time else _time_beside_place(table, rest, options, like))
    else:
        chosen = [table.position(each) for each in asked]
        is_mapped = (options.plan_view or options.crs) and not (
            like and is_north_first(like.columns)
        )
        if is_mapped and is_north_first(table.labels(chosen)):
            chosen[:2] = chosen[1::-1]
    degrees = table.degrees_among(chosen, options.crs is not None, options.lonlat)
    place = degrees or [index for index in chosen if index not in schema.times][:2]
    later = [index for index in chosen if index not in place]
    is_placed = not later or (len(later) == 1 and bool(later[0] in schema.times or like))
    if options.lonlat and not (is_placed and len(place) == 2):
        raise InputError("with --lonlat, --columns takes longitude, then latitude, and any time")
    if options.lonlat:
        return place + later, True
    if not degrees or (asked and (like or options.scale)):
        return chosen, False
    if like:
        raise InputError(
            f"{table.name} holds longitude and latitude in degrees, but the points that it is to "
            "join or to be evaluated on are not on the globe (--lonlat)"
        )
    if asked and not is_placed:
        raise InputError(
            f"{table.name}: longitude and latitude lie on the globe, where they take no further "
            "coordinate but a time. Choose those alone, or project them. To take degrees as "
            "lengths, give a job a --scale (scale=), or give distkde.read one column at a time."
        )
    return degrees + later, True


def _time_beside_place(
    table: "_Table", rest: list[int], options: ReadOptions, like: Source | None
) -> list[int]:
    """Return the column of times that goes with a place, if one does.

    Most files of places also hold a time, so there it must be named. A frame that holds nothing
    else has been cut down to them on purpose.
    """
    if like:
        is_wanted = like.times and like.times[-1] and like.columns[-1:] and rest
        return [at for at in rest if is_wanted and table.label(at) == like.columns[-1]]
    by_position = any(not isinstance(each, dict) for each in options.of_coordinates.values())
    is_plane = options.plan_view or options.within or by_position
    is_alone = table.schema.is_frame and len(rest) == 1 and rest[0] in table.schema.times
    return rest if is_alone and not is_plane else []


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


class _Table:
    """The columns of an input. A list called `among` holds the positions that may be chosen."""

    def __init__(self, schema: Schema, name: str, plan_view: bool) -> None:
        self.schema, self.name, self.plan_view = schema, name, plan_view
        self.names = schema.names or []
        self.is_numeric = schema.is_numeric or [True] * len(self.names)

    def label(self, index: int) -> str:
        return self.names[index] if self.names else str(index)

    def labels(self, columns: list[int]) -> list[str]:
        return list(map(self.label, columns))

    def ask(self, reason: str) -> InputError:
        """Return the error that asks the user to choose the columns."""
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

    def _pairs(self, among: list[int]) -> list[AxisPair]:
        """Return the pairs of east and north. Text is one only under plain names, as a fault."""
        pairs = axis_pairs([name if at in among else "" for at, name in enumerate(self.names)])
        return [
            each
            for each in pairs
            if each.is_plain or (self.is_numeric[each.east] and self.is_numeric[each.north])
        ]

    def _likeliest(self, pairs: list[AxisPair]) -> list[int]:
        """Return east and north of the first pair, if there is one. A tie is asked about."""
        if len(pairs) > 1 and pairs[0].rank == pairs[1].rank:
            raise self.ask("several columns could be east or north, so there are several pairs")
        return [pairs[0].east, pairs[0].north] if pairs else []

    def degrees_among(self, chosen: list[int], is_crs_given: bool, lonlat: bool) -> list[int]:
        """Return the longitude and the latitude, if a CRS or their names say that they are such."""
        schema = self.schema
        if is_crs_given and not schema.is_geographic and not lonlat:
            return []
        by_axis = {schema.axes.get(index): index for index in chosen}
        if schema.is_geographic and not schema.contradiction and by_axis.keys() >= {0, 1}:
            return [by_axis[0], by_axis[1]]
        named = [p for p in self._pairs(chosen) if p.is_degrees and (p.is_sure or lonlat)]
        return self._likeliest(named) or chosen[:2] * (is_crs_given and not schema.axes)

    def by_default(self, among: list[int], lonlat: bool) -> list[int]:
        """Return the coordinates of a table for which the user has named none."""
        schema = self.schema
        if schema.contradiction:
            raise InputError(
                f"{self.name} {schema.contradiction}. State the true CRS with --crs (crs=); or "
                "name the coordinates with --columns x,y (columns=), and they are taken as lengths "
                "with no CRS."
            )
        if schema.doubt:
            raise self.ask(schema.doubt)
        if schema.geometry and (schema.is_geographic or not lonlat):
            return schema.geometry[: 2 if self.plan_view or schema.is_geographic else None]
        pairs = self._pairs(among)
        places = [each for each in pairs if each.is_sure or (self.plan_view and len(among) == 2)]
        if (
            lonlat
            or schema.is_geographic
            or (places and places[0].is_degrees and places[0].is_sure)
        ):
            return self._on_globe(among, [each for each in pairs if each.is_degrees], places)
        if schema.convention != "array" and not (
            places and (places[0].is_plain or schema.convention == "table")
        ):
            self._refuse_point_number(among)
        if not (chosen := self._likeliest(places)):
            return self._by_position(among)
        if places[0].is_degrees:
            raise self.ask(
                f"{' and '.join(map(repr, self.labels(chosen)))} may be longitude and latitude, "
                "for which give --lonlat, or they may be lengths"
            )
        return chosen if self.plan_view else chosen + self._vertical(among, places[0])

    def _on_globe(
        self, among: list[int], degrees: list[AxisPair], places: list[AxisPair]
    ) -> list[int]:
        """Return longitude and latitude: the columns that are named so, or else any place."""
        schema = self.schema
        if schema.crs and not schema.is_geographic and not (schema.geometry and degrees):
            raise InputError(f"{self.name} has a projected CRS, not degrees; leave out --lonlat")
        if not (degrees or places) and (self.names or len(among) != 2):
            raise self.ask("no longitude and latitude were found, which are wanted in that order")
        return self._likeliest(degrees or places) or among

    def _vertical(self, among: list[int], place: AxisPair) -> list[int]:
        """Return the column of heights that goes with east and north, if there is one."""
        ranks = [-1 if at in place.upward else height_rank(n) for at, n in enumerate(self.names)]
        # A column z is never replaced by another, even if it holds text or is the weight.
        for rank in (-1, 0) if 0 in ranks else (-1, 1, 2):
            found = [at for at in among if ranks[at] == rank and (self.is_numeric[at] or not rank)]
            if len(found) > 1:
                raise self.ask("several columns could be the height")
            if found:
                self._refuse_size(found[0])
                return found
        for name in self.labels(among):
            if 0 not in ranks and MENTIONS_HEIGHT.search(words_of(name)):
                log.info("%s: %r is not taken as a coordinate; --columns adds it", self.name, name)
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
            is_whole = not np.nan_to_num(head[:, 0] % 1).any()
            is_text = np.isnan(head[:, 0]).all()
            is_number = is_text or (is_named_so and is_whole) or starts_with_point_number(head)
        else:  # Any table may start with a whole quantity, so the name must agree.
            is_number = is_named_so and starts_with_point_number(head)
        if is_number:
            raise self.ask(
                f"column {self.label(among[0])!r} looks like a point number or id, not a "
                "coordinate (1,2,3 takes the next three, or 2,1,3 if northing comes first)"
            )

    def _by_position(self, among: list[int]) -> list[int]:
        """Return the coordinates of a table that names no place, unless some look like none."""
        schema = self.schema
        if schema.convention != "table":
            return among[: 3 if schema.convention == "xyz" else None]
        lowered = [name.strip().lower() for name in self.names]
        has_colour = {"r", "g", "b"} <= set(lowered)
        for index in among:
            if schema.is_numeric and not schema.is_numeric[index]:
                raise self.ask(
                    f"there is no x and y, and column {self.label(index)!r} is not numeric"
                )
            is_measured = not lowered or (lowered[index] == "weight" and "height" in lowered)
            is_odd = not is_measured and (has_colour or _NO_COORDINATE.search(lowered[index]))
            if is_odd and len(among) > 1:
                raise self.ask("there is no x and y, and not every column looks like a coordinate")
        is_whole = np.zeros(len(among), bool)
        if len(schema.head) >= 3 and len(among) > 1:
            head = schema.head[:, among]
            is_whole = (head == np.round(head)).all(axis=0)
            if (is_count := (np.diff(head, axis=0) == 1).all(axis=0) & is_whole).any():
                raise self.ask(
                    f"column {self.label(among[is_count.argmax()])!r} counts rows, like an id"
                )
        if (
            not self.names
            and 3 < len(among) <= MOST_AXES
            and (is_whole.any() or len(among) in (6, 7))
        ):
            raise self.ask(
                "some columns may be intensity, colour or normals (0,1,2 takes the first three)"
            )
        return among

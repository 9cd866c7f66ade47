"""Recognising text that holds a grid of cell values, whose rows would pass for points."""

import re
from collections.abc import Sequence

from distkde._errors import InputError

_HEADER_LINES = 60
_VALUE = r"""["']?[\s:=,;|]+["']?[-+.\d]"""
# Each of a format's patterns must start a line of the header.
_SIGNATURES = {
    "an ESRI ASCII grid": (
        f"ncols{_VALUE}",
        f"nrows{_VALUE}",
        f"([xy]ll(corner|center|centre)|cellsize|d[xy]|nodata_value){_VALUE}",
    ),
    "a GRASS ASCII grid": tuple(rf"{key}\s*:" for key in ("north", "south", "rows", "cols")),
    "a Surfer ASCII grid": (r"dsaa\W*$",),
    "a ZMAP grid": (r"@.*,\s*grid\s*,",),
}


def refuse_raster(lines: Sequence[str], name: str) -> None:
    header = [line.strip(' \t"') for line in lines if line.strip()][:_HEADER_LINES]
    for kind, patterns in _SIGNATURES.items():
        if all(any(re.match(each, line, re.IGNORECASE) for line in header) for each in patterns):
            raise InputError(
                f"{name} is a raster ({kind}): its rows hold the values of cells, not points. "
                "Convert it to x y z rows without its no-data cells, for example with "
                "gdal2xyz -skipnodata."
            )

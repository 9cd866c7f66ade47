"""Where a map's files go, and the small copy of it for the summary and for a picture."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from distkde._cli.shared import use_no_display, write_figure
from distkde._errors import InputError
from distkde._extras import MissingExtraError, require
from distkde._files.failures import NO_ROOM
from distkde._files.locations import is_within, locate, open_storage
from distkde._io.georeference import Georeference
from distkde._io.writers import polygons, rasters
from distkde._io.writers.drafts import Drafts
from distkde._io.writers.targets import check_place, check_target, free_bytes, require_leave
from distkde._log import size
from distkde._math.spatial.lattice import MOST_PIXELS, Lattice, Window
from distkde._process import ignoring_warnings
from distkde._store.manifest import Source, root_attributes

PERCENTILES = (5, 25, 50, 75, 95)
_PREVIEW_PIXELS = 2**22
# This is the size of a float32 and its overviews, compressed by a quarter.
_BYTES_PER_VALUE = 4


def _refuse_loss(path: str, others: Sequence[str]) -> None:
    if others:
        raise InputError(
            f"{path} also holds {', '.join(others)}, which a new map would destroy; choose "
            "another name"
        )


@dataclass(frozen=True)
class Outputs:
    paths: dict[str, str]  # They are listed by the name of their flag.

    @classmethod
    def of(cls, flags: Namespace) -> "Outputs":
        given = {role: getattr(flags, role) for role in ("output", "footprint", "contours")}
        paths = {role: locate(path) for role, path in given.items() if path is not None}
        if len(set(paths.values())) < len(paths):
            raise InputError("the raster, the footprint and the contours each need their own file")
        require("shapely", "distkde map")
        for role, path in paths.items():
            suffix = Path(path).suffix.lower()
            if role != "output" and suffix not in polygons.DRIVERS:
                raise InputError(f"{path}: the extension must be .geojson or .gpkg")
            if role == "output" and suffix not in (*rasters.WRITERS, ".png"):
                raise InputError(f"{path}: the extension must be .tif, .nc, .zarr or .png")
        return cls(paths)

    @property
    def is_picture(self) -> bool:
        return self.paths["output"].lower().endswith(".png")

    def check(self, sources: Sequence[Source], given: Sequence[str], overwrite: bool) -> None:
        """Refuse outputs that would replace an input, or anything else that the user keeps."""
        for role, path in self.paths.items():
            check_place(path)
            place = open_storage(path)
            if not (path.lower().endswith(".zarr") and place.is_folder("")):
                check_target(path, sources, overwrite=True)
                _refuse_loss(path, polygons.tables_beside(path, role))
                if place.exists(""):
                    require_leave(path, overwrite)
            elif any(is_within(locate(each), path) for each in given) or (
                place.names("") and not rasters.MADE_BY.items() <= root_attributes(place).items()
            ):
                raise InputError(f"{path} holds something other than a map; choose another name")
            elif place.names(""):
                _refuse_loss(path, rasters.added_to_zarr(place))
                require_leave(path, overwrite)

    def rehearse(self, attrs: dict[str, Any], radius: float | None) -> None:
        """Write a few pixels with these names and this CRS, so that a refusal precedes the work."""
        lattice = Lattice(np.ones(2), np.ones(2), (2, 2), [None, None], radius).north_up()
        where = Georeference.of(lattice, attrs)
        tiles = [(lattice.whole, np.ones((1, 2, 2), np.float32))]
        bands = rasters.Bands(where, {"density": ""}, attrs, tiles)
        square = require("shapely", "distkde map").box(1, 1, 2, 2)
        for role, path in self.paths.items():
            try:
                with Drafts() as drafts, drafts.writing(path) as draft, ignoring_warnings():
                    if role != "output":
                        polygons.write_polygons(draft, role, [square], {}, where.crs)
                    elif draft.suffix in rasters.WRITERS:
                        rasters.WRITERS[draft.suffix](bands, draft)
            except Exception as error:
                if isinstance(error, MissingExtraError) or getattr(error, "errno", None) in NO_ROOM:
                    raise
                raise InputError(
                    f"{path} cannot be written for these points: {error.__cause__ or error}. "
                    "Choose another name or format."
                ) from None

    def room(self, bands: int) -> tuple[float, str]:
        """Return how many pixels fit, and the words that say what they fit in."""
        free, per_pixel = free_bytes(self.paths["output"]), bands * _BYTES_PER_VALUE
        if free > per_pixel * MOST_PIXELS or self.is_picture:
            return MOST_PIXELS, " in a map"
        return free // per_pixel, f" in the {size(free)} that are free on the disk"


class Preview:
    """A small copy of a band, which has every so many of its pixels."""

    def __init__(self, lattice: Lattice, together: int = 1) -> None:
        pixels = together * np.prod(lattice.counts, dtype=float)
        self._stride = int(np.ceil(np.sqrt(pixels / _PREVIEW_PIXELS)))
        counts = tuple(-(-count // self._stride) for count in lattice.counts)
        self.lattice = replace(lattice, steps=lattice.steps * self._stride, counts=counts)
        self.values = np.full(counts[::-1], np.nan, np.float32)

    def add(self, window: Window, values: np.ndarray) -> None:
        (left, x), (top, y) = (divmod(-each.start, self._stride) for each in window)
        kept = values[y :: self._stride, x :: self._stride]
        self.values[-top:, -left:][: kept.shape[0], : kept.shape[1]] = kept

    def cropped(self) -> tuple[Lattice, np.ndarray]:
        """Return the lattice and the values, cut to the bulk along an axis that outliers fill."""
        lattice = self.lattice
        mass = np.nan_to_num(self.values) * lattice.areas(lattice.whole)
        across, down = (_bulk(mass.sum(axis=axis)) for axis in (0, 1))
        corner = lattice.corner + lattice.steps * [across.start, down.start]
        values = self.values[down, across].astype(float)
        return replace(lattice, corner=corner, counts=values.shape[::-1]), values

    def percentiles(self) -> dict[str, float]:
        """Return the percentiles of the values, over the area that has data."""
        if not (has_data := ~np.isnan(self.values)).any():
            return {}
        areas = np.broadcast_to(self.lattice.areas(self.lattice.whole), has_data.shape)[has_data]
        found = np.percentile(
            self.values[has_data], PERCENTILES, weights=areas, method="inverted_cdf"
        )
        return dict(zip(map(str, PERCENTILES), found.tolist(), strict=True))


def _bulk(mass: np.ndarray) -> slice:
    low, high = np.searchsorted(mass.cumsum(), mass.sum() * np.array([0.005, 0.995]))
    margin = 1 + (high - low) // 8
    if not mass.any() or 2 * (high - low) > len(mass):
        return slice(0, None)
    return slice(max(low - margin, 0), high + margin + 1)


def write_picture(
    bands: rasters.Bands,
    preview: Preview,
    panels: dict[str, Preview],
    contours: dict[float, float],
    path: Path,
) -> None:
    """Draw the map, or if the points are grouped its `panels` side by side."""
    use_no_display()
    from distkde._plots.groups import group_maps
    from distkde._plots.heat_map import Picture, heat_map
    from distkde._plots.labels import Labels

    for _ in bands.tiles:  # This fills the previews.
        pass
    if panels:
        images = {name: each.values.astype(float) for name, each in panels.items()}
        lattice = next(iter(panels.values())).lattice
        write_figure(group_maps(lattice, images, bands.attrs, bands.unit), path)
    else:
        (lattice, values), labels = preview.cropped(), Labels(bands.attrs, ["density"])
        picture = Picture(lattice, values, values, contours)
        write_figure(heat_map(picture, labels, "Density in plan view", bands.unit, None), path)

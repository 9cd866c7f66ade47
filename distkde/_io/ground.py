"""True areas under a projection that enlarges or shrinks them, as Web Mercator does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._math.jit import Floats

# A surveyor's grid, such as UTM, is true to within this share, so its metres are left as they are.
_TRUE_ENOUGH = 0.01
_NODES = 129  # along each side of the table of scales


@dataclass(frozen=True)
class Ground:
    nodes: tuple[Floats, Floats]  # x and y
    scales: Floats  # At each node, the area in the projection of a unit of area on the ground.

    @classmethod
    def under(cls, attrs: dict[str, Any], box: Floats) -> "Ground | None":
        """Return the ground under a box of a result's places, or None if their areas are true."""
        if "crs" not in attrs or attrs.get("lonlat"):
            return None
        from pyproj import CRS
        from pyproj.exceptions import ProjError

        from distkde._io.crs import horizontal_part

        low, high = np.reshape(box, (2, -1))[:, :2]
        x, y = np.linspace(low - 1, high + 1, _NODES).T
        if not (crs := horizontal_part(CRS(attrs["crs"]))).is_projected:
            return None
        try:
            scales = _scales(crs, *np.meshgrid(x, y, indexing="ij"))
        except ProjError:
            return None
        is_mapped = np.isfinite(scales) & (scales > 0)
        if not (np.abs(scales[is_mapped] - 1) > _TRUE_ENOUGH).any():
            return None
        return cls((x, y), np.where(is_mapped, scales, np.median(scales[is_mapped])))

    def at(self, places: Floats, dim: int = 2) -> Floats:
        """Return the factors that turn densities of that dimension into those on the ground."""
        return np.exp(self._interpolated(np.log(self.scales), places) * min(dim, 2) / 2)

    def in_cells(self, centres: list[Floats]) -> Floats:
        """Return those factors by row and column of a lattice."""
        return self.at(np.stack(np.meshgrid(*centres), axis=-1))

    def area(self, shape: Any) -> float:
        """Measure a polygon, by stretching each line of constant y until its areas are true."""
        import shapely
        from scipy.integrate import cumulative_trapezoid

        (x, y), shrunk = self.nodes, 1 / self.scales
        true_x = cumulative_trapezoid(shrunk, x, axis=0, initial=0)
        return shapely.transform(
            shape.segmentize(max(np.ptp(x), np.ptp(y)) / _NODES),
            lambda corners: np.column_stack([self._interpolated(true_x, corners), corners[:, 1]]),
        ).area

    def _interpolated(self, table: Floats, places: Floats) -> Floats:
        from scipy.interpolate import interpn

        return interpn(self.nodes, table, places[..., :2], bounds_error=False, fill_value=None)


def _scales(crs: Any, x: Floats, y: Floats) -> Floats:
    """Measure a unit square at each place on the ellipsoid.

    PROJ's own factors are wrong where the prime meridian is not that of Greenwich.
    """
    from pyproj import Proj

    projection, ellipsoid = Proj(crs), crs.get_geod()
    corner, *ends = (
        projection(x + dx, y + dy, inverse=True) for dx, dy in ((0, 0), (1, 0), (0, 1))
    )
    (across, _, width), (upward, _, height) = (ellipsoid.inv(*corner, *each) for each in ends)
    with np.errstate(divide="ignore", invalid="ignore"):
        area = width * height * np.abs(np.sin(np.radians(across - upward)))
        return crs.axis_info[0].unit_conversion_factor ** 2 / area

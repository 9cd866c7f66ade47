"""The projection that user-defined GeoTIFF keys describe."""

from collections.abc import Mapping
from typing import Any

from pyproj.crs import CoordinateOperation
from pyproj.crs import coordinate_operation as operations

_METHOD, _FIRST_PARALLEL, _SECOND_PARALLEL, _AZIMUTH, _SKEW = 3075, 3078, 3079, 3094, 3096
# Writers mix up the keys of the natural origin, the false origin and the centre.
_LONGITUDE, _LATITUDE = (3080, 3084, 3088), (3081, 3085, 3089)
_EASTING, _NORTHING = (3082, 3086, 3090), (3083, 3087, 3091)
_NATURAL_ORIGIN, _FALSE_ORIGIN, _CENTRE = range(3)
_SCALE, _SCALE_AT_CENTRE, _POLE_LONGITUDE = 3092, 3093, 3095

_HOTINE_A, _MERCATOR, _LAMBERT_2SP, _ALBERS, _POLAR, _HOTINE_B = 3, 7, 8, 11, 15, 9815
_SCALED: dict[int, Any] = {
    1: operations.TransverseMercatorConversion,
    _MERCATOR: operations.MercatorAConversion,
    9: operations.LambertConformalConic1SPConversion,
    14: operations.StereographicConversion,
}
_UNSCALED: dict[int, Any] = {
    10: operations.LambertAzimuthalEqualAreaConversion,
    12: operations.AzimuthalEquidistantConversion,
    21: operations.OrthographicConversion,
}
# pyproj has no class for these, but they take the parameters of one that it has.
_OBLIQUE_STEREOGRAPHIC, _CASSINI, _POLYCONIC = 16, 18, 22
_SCALED[_OBLIQUE_STEREOGRAPHIC] = _SCALED[1]
_UNSCALED[_CASSINI] = _UNSCALED[_POLYCONIC] = _UNSCALED[10]
_EPSG_METHODS = {
    _OBLIQUE_STEREOGRAPHIC: ("Oblique Stereographic", 9809),
    _CASSINI: ("Cassini-Soldner", 9806),
    _POLYCONIC: ("American Polyconic", 9818),
}


def conversion(
    keys: Mapping[int, Any], degrees: float, azimuth_degrees: float, metres: float
) -> dict[str, Any] | None:
    """PROJJSON, given the sizes of the keys' units. None if the method is not known here."""
    operation = _operation(keys, degrees, azimuth_degrees, metres)
    if operation is None:
        return None
    described = operation.to_json_dict()
    if keys[_METHOD] in _EPSG_METHODS:
        described["method"] = _coded(*_EPSG_METHODS[keys[_METHOD]])
    return described


def _operation(
    keys: Mapping[int, Any], degrees: float, azimuth_degrees: float, metres: float
) -> Any:
    method = keys.get(_METHOD, 0)
    own = {_LAMBERT_2SP: _FALSE_ORIGIN, _HOTINE_B: _CENTRE}.get(method, _NATURAL_ORIGIN)
    longitude, latitude, easting, northing = (
        next((keys[key] * unit for key in (choices[own], *choices) if key in keys), 0.0)
        for choices, unit in (
            (_LONGITUDE, degrees),
            (_LATITUDE, degrees),
            (_EASTING, metres),
            (_NORTHING, metres),
        )
    )
    scale = keys.get(_SCALE, keys.get(_SCALE_AT_CENTRE, 1.0))
    parallels = [keys[key] * degrees for key in (_FIRST_PARALLEL, _SECOND_PARALLEL) if key in keys]
    if method == _MERCATOR and parallels:
        return operations.MercatorBConversion(parallels[0], longitude, easting, northing)
    if method in _SCALED and not (method == _MERCATOR and latitude):
        return _SCALED[method](latitude, longitude, easting, northing, scale)
    if method in _UNSCALED:
        return _UNSCALED[method](latitude, longitude, easting, northing)
    if method in (_LAMBERT_2SP, _ALBERS) and len(parallels) == 2 and scale == 1:
        conic: Any = operations.LambertConformalConic2SPConversion
        conic = operations.AlbersEqualAreaConversion if method == _ALBERS else conic
        return conic(*parallels, latitude, longitude, easting, northing)
    if method == _POLAR:
        longitude = keys[_POLE_LONGITUDE] * degrees if _POLE_LONGITUDE in keys else longitude
        if abs(latitude) == 90 and not parallels:
            return operations.PolarStereographicAConversion(
                latitude, longitude, easting, northing, scale
            )
        if scale == 1:
            parallel = parallels[0] if parallels else latitude
            return operations.PolarStereographicBConversion(parallel, longitude, easting, northing)
    if method in (_HOTINE_A, _HOTINE_B) and _AZIMUTH in keys:
        azimuth = keys[_AZIMUTH] * azimuth_degrees
        skew = keys[_SKEW] * degrees if _SKEW in keys else azimuth
        return _hotine(method, latitude, longitude, azimuth, skew, scale, easting, northing)
    return None


def _hotine(method: int, *values: float) -> CoordinateOperation:
    """pyproj lacks variant A, and the arguments of its variant B differ between versions."""
    if method == _HOTINE_A:
        variant, code, origin = "A", 9812, [("False easting", 8806), ("False northing", 8807)]
    else:
        variant, code = "B", 9815
        origin = [("Easting at projection centre", 8816), ("Northing at projection centre", 8817)]
    parameters = [
        ("Latitude of projection centre", 8811, "degree"),
        ("Longitude of projection centre", 8812, "degree"),
        ("Azimuth of initial line", 8813, "degree"),
        ("Angle from Rectified to Skew Grid", 8814, "degree"),
        ("Scale factor on initial line", 8815, "unity"),
        *((*each, "metre") for each in origin),
    ]
    return CoordinateOperation.from_json_dict(
        {
            "type": "Conversion",
            "name": "unknown",
            "method": _coded(f"Hotine Oblique Mercator (variant {variant})", code),
            "parameters": [
                {**_coded(name, number), "value": value, "unit": unit}
                for (name, number, unit), value in zip(parameters, values, strict=True)
            ],
        }
    )


def _coded(name: str, code: int) -> dict[str, Any]:
    return {"name": name, "id": {"authority": "EPSG", "code": code}}

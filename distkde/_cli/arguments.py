"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any, NoReturn

from distkde._version import __version__


class _Parser(argparse.ArgumentParser):
    """Its errors never repeat the value of a mistyped flag, which may be a secret."""

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):
            flag = re.search(r" --?[\w-]+", message)
            message = (
                f"unrecognized arguments{':' + flag[0] if flag else '; give all inputs together'}"
            )
        elif message.startswith("argument COMMAND: invalid choice"):
            message = f"the first argument must be a command {message[message.rindex('(') :]}"
        super().error(message)


def _number_or_word(text: str) -> float | str:
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return text


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def _entry(text: str) -> float | str | None:
    return None if text.strip().lower() in ("", "none") else _number_or_word(text)


def _by_name(parse: Callable[[str], Any], text: str) -> dict[str, Any]:
    pairs = (each.rpartition("=") for each in text.split(","))
    return {name.strip(): parse(value) for name, _, value in pairs}


def _lengths(text: str) -> Any:
    if "=" in text:
        return _by_name(_number_or_word, text)
    return [_entry(each) for each in text.split(",")] if "," in text else _number_or_word(text)


def _bounds(text: str) -> Any:
    if "=" in text:
        return _by_name(lambda ends: _bounds(ends)[0], text)
    pairs = [[_entry(end) for end in each.split(":")] for each in text.split(",")]
    return [None if pair == [None] else pair for pair in pairs]


def _shares(text: str) -> list[float]:
    """Numbers that are all below 1 are shares already."""
    try:
        numbers = sorted({float(each.strip().removesuffix("%")) for each in text.split(",")})
    except ValueError:
        numbers = [0]
    if not all(0 < each < 100 for each in numbers):
        raise argparse.ArgumentTypeError(f"must be percentages, such as 50,90, not {text!r}")
    return numbers if numbers[-1] < 1 and "%" not in text else [each / 100 for each in numbers]


def _json_object(text: str) -> dict[str, Any]:
    """The error does not repeat the text, which may hold a secret."""
    try:
        found = json.loads(text)
    except ValueError:
        found = None
    if not isinstance(found, dict):
        raise argparse.ArgumentTypeError('must be a JSON object, such as {"profile": "survey"}')
    return found


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="point files, globs, folders, or a finished store",
    )


def _add_weights(group: Any) -> None:
    group.add_argument(
        "--weights", metavar="COLUMN", help="the column of weights, or a .npy file of them"
    )
    group.add_argument(
        "--chain",
        type=lambda text: {"true": True, "false": False}.get(text.lower(), text),
        default="auto",
        metavar="true|false|COLUMN",
        help="whether rows depend on those before, or the column that numbers chains or animals",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--columns",
        metavar="A,B,C",
        help="coordinates, by name or position from 0 (default: x, y, z)",
    )
    group.add_argument(
        "--lonlat", action="store_true", help="the coordinates are degrees, whatever their names"
    )
    _add_weights(group)
    group.add_argument("--classes", metavar="2,6", help="keep only these LAS classes")
    group.add_argument(
        "--returns", choices=("first", "last"), help="keep only this return of each LAS pulse"
    )
    group.add_argument(
        "--layer", "--sheet", metavar="NAME", help="the layer, sheet or array, if there are several"
    )
    group.add_argument(
        "--drop-invalid",
        action="store_true",
        help="give NaN for rows with missing values, or outside --within, rather than stopping",
    )
    group.add_argument(
        "--keep-withheld", action="store_true", help="count LAS points that are flagged as withheld"
    )
    group.add_argument(
        "--crs", help="of the coordinates, such as EPSG:25832 (default: the file's own)"
    )
    group.add_argument("--decimal", metavar="MARK", help=". or , where text is ambiguous")
    group = parser.add_argument_group("what you know of the coordinates")
    for name, kind, metavar, text in (
        (
            "--scale",
            _lengths,
            "std|covariance|warp|A,B",
            "the length that counts as 1 in each; by default a table chooses its own",
        ),
        ("--period", _lengths, "P|A,B", "of all coordinates, of each, or by name: hour=24"),
        ("--bounds", _bounds, "LOW:HIGH,...", "for each, or by name: --bounds=-1:1,0: or price=0:"),
    ):
        group.add_argument(name, type=kind, metavar=metavar, help=text)
    group.add_argument(
        "--within", metavar="AREA", help="the study area: polygons in a .gpkg, .geojson or .shp"
    )


def _add_dim(group: Any) -> None:
    group.add_argument(
        "--dim",
        type=_number_or_word,
        default="auto",
        metavar="M",
        help="the manifold's dimension (default: auto)",
    )


def _add_estimator(group: Any) -> None:
    group.add_argument(
        "--estimator",
        default="auto",
        metavar="NAME",
        help="likelihood or paper (default: likelihood, unless an option of the paper's is given)",
    )
    for name, metavar, text in (
        ("--neighbours", "N", "points that set the local bandwidth"),
        ("--adaptivity", "A", "how far the bandwidth follows their spacing, from 0 to 1"),
        ("--order", "0|1|2", "of the polynomial that is fitted on a found support"),
        ("--mixture", "N", "components that are blended with the local fit, or 0 for none"),
    ):
        group.add_argument(name, type=_number_or_word, default="auto", metavar=metavar, help=text)
    group.add_argument(
        "--support",
        choices=("auto", "found", "everywhere"),
        default="auto",
        help="whether the density ends where the points do",
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("estimator")
    _add_estimator(group)
    group.add_argument(
        "--bandwidth",
        type=_number_or_word,
        default="auto",
        metavar="H",
        help="a length, auto or scaling (default: auto)",
    )
    _add_dim(group)
    group.add_argument(
        "--method",
        choices=("auto", "exact", "fast"),
        default="auto",
        help="sum points, or cells in linear time",
    )
    group.add_argument(
        "--strategy",
        choices=("auto", "broadcast", "blocked"),
        default="auto",
        help="keep all points in each worker, or stream them",
    )
    group.add_argument(
        "--block-size", type=_positive, metavar="N", help="points in a spatial block"
    )
    group.add_argument(
        "--ratio",
        type=float,
        default=2.0,
        help="of the two bandwidths that are extrapolated (default: 2)",
    )
    group.add_argument(
        "--tangent",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="tell curvature from boundary (default: on)",
    )
    group.add_argument(
        "--tol", type=float, default=1e-6, help="the kernel's mass that is cut off (default: 1e-6)"
    )


def _add_cluster(parser: argparse.ArgumentParser, default: str = "threads of this process") -> None:
    group = parser.add_argument_group(f"cluster (default: {default})")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=_positive,
        metavar="N",
        help="start N local worker processes, with a dashboard",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    where.add_argument(
        "--scheduler-file", metavar="FILE", help="use the scheduler that wrote this file"
    )
    group.add_argument("--memory-limit", metavar="SIZE", help="for each local worker, such as 2GB")
    group.add_argument(
        "--dashboard-port",
        type=int,
        default=0,
        metavar="PORT",
        help="on loopback (default: any free port)",
    )
    group.add_argument(
        "--tls-ca-file", metavar="FILE", help="the authority that signed the cluster's certificates"
    )
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="its private key")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="distkde",
        description="Density of point clouds on manifolds, corrected at unknown boundaries.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"distkde {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, json: bool = True) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        if name != "compile":
            added.add_argument(
                "--storage-options",
                type=_json_object,
                metavar="JSON",
                help='for the file system of a URL, such as {"profile": "survey"}',
            )
        if json:
            added.add_argument(
                "--json", action="store_true", help="print one JSON object, not a summary"
            )
        return added

    run = command("run", "estimate the density into a store; run it again to resume or update")
    _add_inputs(run)
    run.add_argument("-o", "--output", required=True, metavar="OUT.zarr", help="a path or URL")
    run.add_argument("--query", metavar="INPUT", help="evaluate at these points instead")
    run.add_argument(
        "--overwrite", action="store_true", help="replace a result from other settings or inputs"
    )
    run.add_argument(
        "--leave-one-out", action="store_true", help="leave each point out of its own estimate"
    )
    run.add_argument(
        "--variables", metavar="A,B", help="compute and store only these, such as density,stderr"
    )
    run.add_argument(
        "--dtype",
        choices=("float64", "float32"),
        default="float64",
        help="of the computed variables (default: float64)",
    )
    for add in (_add_settings, _add_reading, _add_cluster):
        add(run)

    mapping = command("map", "make a raster in plan view, with a footprint and contours")
    _add_inputs(mapping)
    mapping.add_argument(
        "-o", "--output", required=True, metavar="OUT.tif", help="also .nc, .zarr or .png"
    )
    mapping.add_argument(
        "--spacing",
        type=lambda text: text if text[-1:].isalpha() else _lengths(text),
        metavar="S",
        help="of the cells: a number in the points' unit or in degrees, or a length such as 100m",
    )
    for name, text in (
        ("--footprint", "the support's outline, with its voids"),
        ("--contours", "the smallest regions that hold those --shares of the points"),
    ):
        mapping.add_argument(name, metavar="OUT.geojson", help=f"{text}; also .gpkg")
    mapping.add_argument(
        "--shares", type=_shares, metavar="50,90", help="in percent (default: 50,68,90,95)"
    )
    mapping.add_argument(
        "--by",
        metavar="COLUMN",
        help="a band for each of its values; for two, also their log ratio",
    )
    mapping.add_argument("--counts", action="store_true", help="add a band of points per cell")
    mapping.add_argument("--overwrite", action="store_true", help="replace existing files")
    for add in (_add_settings, _add_reading, _add_cluster):
        add(mapping)

    append = command("append", "add points to a store, recomputing only what they reach")
    append.add_argument("store", metavar="STORE")
    _add_inputs(append)
    _add_weights(append)
    append.add_argument("--crs", help="of new files that declare none, such as EPSG:25832")
    _add_cluster(append)

    tune = command("tune", "show the automatic dimension and smoothing, and why")
    _add_inputs(tune)
    _add_dim(tune)
    _add_estimator(tune)
    tune.add_argument("--plot", metavar="OUT.png", help="draw the curves")
    tune.add_argument("--overwrite", action="store_true", help="replace existing files")
    tune.add_argument("--local", metavar="OUT.npy", help="save a dimension for each point")
    for add in (_add_reading, _add_cluster):
        add(tune)

    info = command("info", "describe a store, and how far along it is")
    info.add_argument("store", metavar="STORE")
    info.add_argument(
        "--verify", action="store_true", help="check every chunk; exit with 1 if one is damaged"
    )
    _add_cluster(info)

    export = command("export", "write a store as CSV, Parquet, PLY, LAS or LAZ", json=False)
    export.add_argument("store", metavar="STORE")
    export.add_argument("output", metavar="OUT", help="its extension gives the format")
    export.add_argument(
        "--overwrite", action="store_true", help="replace an existing file, but never an input"
    )
    export.add_argument(
        "--source", nargs="+", default=[], metavar="INPUT", help="where LAS inputs have moved to"
    )

    plot = command("plot", "draw a store", json=False)
    plot.add_argument("store", metavar="STORE")
    plot.add_argument("-o", "--output", required=True, metavar="OUT.png", help="also .pdf or .svg")
    plot.add_argument("--overwrite", action="store_true", help="replace an existing file")
    plot.add_argument(
        "--kind",
        choices=("map", "3d", "compare", "boundary", "curve", "residuals", "corner"),
        default="map",
        help="(default: map, or curve for 1-D data)",
    )
    plot.add_argument(
        "--variable", default="density", help="for map and 3d: a density, stderr, volume and more"
    )
    plot.add_argument(
        "--contours",
        type=_lengths,
        default=(),
        metavar="0.68,0.95",
        help="for a map of two coordinates: shares of the mass to draw lines around",
    )

    command("compile", "compile any kernels that this machine lacks, so that no job waits", False)

    demo = command(
        "demo", "run both estimators on a hemisphere, and compare with its true density", json=False
    )
    demo.add_argument("-o", "--output", metavar="OUT.zarr", help="keep the paper's result here")
    demo.add_argument(
        "--points",
        type=_positive,
        default=10422,
        metavar="N",
        help="(default: 10422, as in the paper)",
    )
    _add_cluster(demo, "two local workers")
    return parser

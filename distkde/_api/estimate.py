"""The public functions `estimate`, `append` and `read`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr
from numpy.typing import DTypeLike

from distkde._api.calls import Bounds, Columns, Lengths, Location, Returns, Scale, public_call
from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._io.points import has_no_rows
from distkde._io.readers.files import is_paths
from distkde._io.readers.inputs import open_inputs
from distkde._io.readers.merging import refuse_unknown_crs
from distkde._io.readers.parts import as_dask_array
from distkde._job import handover, start
from distkde._job.lazy import without_rows
from distkde._job.spec import appending_spec, new_spec
from distkde._runtime.progress import default_progress
from distkde._settings import ReadOptions, Settings

if TYPE_CHECKING:
    import dask.array


@public_call
def estimate(
    points: Any,
    query: Any = None,
    *,
    bandwidth: float | Literal["auto", "scaling"] = "auto",
    dim: int | Literal["auto"] = "auto",
    weights: Any = None,
    store: Location | None = None,
    overwrite: bool = False,
    method: Literal["auto", "exact", "fast"] = "auto",
    strategy: Literal["auto", "broadcast", "blocked"] = "auto",
    block_size: int | None = None,
    ratio: float = 2.0,
    tangent: bool = True,
    tol: float = 1e-6,
    leave_one_out: bool = False,
    estimator: Literal["auto", "likelihood", "paper"] = "auto",
    neighbours: float | Literal["auto"] = "auto",
    adaptivity: float | Literal["auto"] = "auto",
    support: Literal["auto", "found", "everywhere"] = "auto",
    order: int | Literal["auto"] = "auto",
    mixture: int | Literal["auto"] = "auto",
    variables: Sequence[str] | str | None = None,
    dtype: DTypeLike = "float64",
    columns: Columns = None,
    lonlat: bool = False,
    classes: Sequence[int] | int | None = None,
    drop_invalid: bool = False,
    decimal: str | None = None,
    keep_withheld: bool = False,
    returns: Returns = None,
    layer: str | None = None,
    scale: Scale = "auto",
    period: Lengths = None,
    bounds: Bounds = None,
    within: Any = None,
    chain: bool | str | int = "auto",
    crs: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Estimate the density of a point cloud, corrected at its boundary.

    Runs on the current `distributed.Client` if there is one, and otherwise on threads.

    Parameters
    ----------
    points
        Shape (n, d) or (n,): a NumPy, Dask or Zarr array, or a list. Or a frame of pandas,
        GeoPandas, Polars, Arrow or Dask, or an xarray Dataset, in which times count as seconds. Or
        draws of shape (chains, draws, d), or from ArviZ. Or paths, globs and folders. Or a finished
        store, whose index is reused.
    query
        Where to evaluate, in any of those forms. By default, at the points.
    bandwidth
        The h of the kernel exp(-|x|²/h²), in the units of the points. "auto" aims at the least
        error; "scaling" is where the dimension curve is flattest.
    dim
        The manifold's dimension: 1 for a curve, 2 for a surface.
    weights
        One number of 0 or more per point, or the name or position of a column.
    store
        A path or URL for the result. Calling again does only the work that is left.
    overwrite
        Replace a result that came from other settings or inputs. What still holds is kept.
    method
        "exact" sums pairs of points. "fast" approximates them by cells, in linear time.
    strategy
        "broadcast" keeps all reference points in every worker. "blocked" loads them in turn.
    block_size
        Points in a spatial block, roughly.
    ratio
        Of the second bandwidth to the first, for the extrapolation.
    tangent
        Project on the tangent space, so that curvature is not mistaken for a boundary.
    tol
        The share of the kernel's mass that is cut off. 0 keeps all.
    leave_one_out
        Leave each point out of its own estimate.
    estimator
        "likelihood" or "paper". "auto" is the paper's if `bandwidth`, `ratio`, `tangent` or `tol`
        is given, and otherwise the likelihood estimator, whose settings follow.
    neighbours
        How many points set a query's bandwidth. More give a smoother estimate. If this and
        `adaptivity` are automatic, the bandwidth narrows wherever the counts call for it.
    adaptivity
        How far the bandwidth follows the points' spacing: from 0, not at all, to 1.
    support
        "found" ends the density where the points end. "everywhere" does not.
    order
        Of the polynomial that is fitted on a found support: 0, 1 or 2.
    mixture
        The number of components in the mixture that is blended with the local fit, or 0 for none.
    variables
        The names of those to compute, by default all. `points`, and any `weight`, always come too.
    dtype
        "float64" or "float32", for the computed variables.
    scale
        "auto" keeps the distances of a scan, and chooses those of a table; "warp" takes any points
        for a table, and 1 keeps your own distances. Or "std", "covariance", or a length for each
        coordinate that counts as 1. Densities stay per unit of your own coordinates; bandwidths and
        distances are in the scaled lengths. This and the next two also take a dict by column name.
    period
        For angles, times of day and simulation boxes: one length, or a length or None for each
        coordinate.
    bounds
        (low, high) for each coordinate, either of which may be None. The support reaches to them
        and no further. They need the likelihood estimator.
    within
        The study area: a shapely polygon in the points' coordinates; or in any CRS, a GeoDataFrame
        or a file of polygons. The density is corrected along its outline, and is 0 beyond. Points
        outside are refused, unless `drop_invalid` is given.
    chain
        Whether neighbouring rows depend on each other, as in a Markov chain or a track; or the
        column that numbers the chains or animals. "auto" tells that from their order.
    columns, lonlat, classes, drop_invalid, decimal, keep_withheld, returns, layer, crs
        How to read files and tables; see `read`.
    storage_options
        For the file system of any URL among these, such as credentials. See `read`.

    Returns
    -------
    xarray.Dataset
        `density`, `stderr`, `boundary_distance` and more, with rows in input order, and a frame's
        index as the coordinate `point`. Densities integrate to 1; times the attribute
        `total_weight` they are points per unit area.

    Raises
    ------
    InputError
        A ValueError that names the cause and the remedy. An existing store is left as it was.

    Examples
    --------
    >>> import distkde
    >>> result = distkde.estimate(distkde.datasets.disk(2000).points, bandwidth=0.25)
    >>> result.density.shape, result.attrs["dim"]
    ((2000,), 2)
    """
    settings, options = Settings.among(locals()), ReadOptions.among(locals(), "weights")
    output = None if store is None else open_storage(store)
    if output is None and query is not None and has_no_rows(query):
        spec = new_spec(points, None, weights, settings, options).for_model()
        return without_rows(start.fit(spec, None, default_progress())[0])
    spec = new_spec(points, query, weights, settings, options, output, overwrite)
    return handover.estimate(spec, output, default_progress())


@public_call
def append(
    store: Location,
    points: Any,
    *,
    weights: Any = None,
    crs: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Add points to a finished store, recomputing only the blocks within their reach.

    The new rows follow the old. Given settings stay as stored, and the default's automatic ones
    follow the points. Content that the store already holds is not added again, so repeating a call
    is safe.

    Parameters
    ----------
    store
        The path or URL that `estimate` or `fit` was given.
    points
        In any form that `estimate` takes, and read with the store's options.
    weights
        One number of 0 or more per new point, or the name or position of a column.
    crs
        The CRS of new files that declare none. It is needed only if the store's inputs have one.
    storage_options
        For the file system of any URL among these, such as credentials. See `read`.

    Returns
    -------
    xarray.Dataset
        The result for all points, old and new.

    Examples
    --------
    >>> import distkde
    >>> points = distkde.datasets.disk(3000).points
    >>> first = distkde.estimate(points[:2000], bandwidth=0.25, store="disk.zarr")
    >>> distkde.append("disk.zarr", points[2000:]).attrs["n_points"]
    3000
    """
    storage = open_storage(store)
    spec = appending_spec(storage, points, weights, crs)
    return handover.estimate(spec, storage, default_progress())


@public_call
def read(
    path: Location | Sequence[Location],
    columns: Columns = None,
    lonlat: bool = False,
    *,
    classes: Sequence[int] | int | None = None,
    drop_invalid: bool = False,
    decimal: str | None = None,
    keep_withheld: bool = False,
    returns: Returns = None,
    layer: str | None = None,
    crs: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> "dask.array.Array":
    """Open point files as one Dask array of shape (n, d).

    Parameters
    ----------
    path
        Files, globs or folders: LAS, LAZ, PLY, E57, PTX, PCD, delimited text, xlsx, Parquet,
        GeoPackage, GeoJSON, Shapefile, .npy, .npz, HDF5, Zarr or .mat.
    columns
        Names, or positions from 0. By default x, y and z, or all columns of a plain table.
    lonlat
        Place longitude and latitude on the globe, which gives three coordinates in km. That is
        done unasked if the columns' names or their CRS say that they are degrees.
    classes
        The LAS classes to keep, such as 2 for the ground.
    drop_invalid
        Turn rows with a missing or non-finite value into NaN, rather than refusing them.
    decimal
        "." or ",", for text in which that cannot be told from the numbers.
    keep_withheld
        Count LAS points that are flagged as withheld. By default their rows are NaN.
    returns
        Keep only the "first" or the "last" return of each LAS pulse.
    layer
        The layer, sheet or array to read, in a file that has several.
    crs
        That of the coordinates, in any form that pyproj takes, such as "EPSG:25832". It stands in
        place of the file's own; nothing is reprojected.
    storage_options
        For the file system of a URL: the arguments of `s3fs.S3FileSystem` for s3://, or of
        `gcsfs.GCSFileSystem` for gs://. They go to the workers, and are never stored or logged.

    Examples
    --------
    >>> import pathlib, distkde
    >>> _ = pathlib.Path("trees.csv").write_text("id;X (m);Y (m)\\n1;0,5;2\\n2;1,25;3\\n")
    >>> distkde.read("trees.csv").compute().tolist()
    [[0.5, 2.0], [1.25, 3.0]]
    """
    if not is_paths(path):
        raise InputError(f"read takes paths, not {type(path).__name__}")
    inputs = open_inputs(path, ReadOptions.among(locals()))
    refuse_unknown_crs(inputs)
    return as_dask_array([part for each in inputs for part in each.parts], inputs[0].ambient_dim)

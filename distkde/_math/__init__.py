"""The estimator on arrays in memory. Nothing here knows of Dask, Zarr or files."""

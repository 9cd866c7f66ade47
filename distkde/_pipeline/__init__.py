"""Running the plan on Dask."""

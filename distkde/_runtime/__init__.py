"""Running tasks on Dask, and passing data between them. Nothing here knows what a job is for."""

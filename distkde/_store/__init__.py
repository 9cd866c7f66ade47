"""The store: results as plain Zarr arrays, and beside them what reruns need."""

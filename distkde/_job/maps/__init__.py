"""What a model gives beyond values at queries: grids, rasters, outlines and samples."""

"""Counting once the points that are in two inputs: a copy of a file, or the buffers of tiles.

`patches` finds from small samples which inputs repeat each other, and that is all the work where
none do. `twins` then finds the repeated rows themselves.
"""

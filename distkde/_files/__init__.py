"""Paths, and the bytes behind them, on a file system or on S3. Names are always literal."""

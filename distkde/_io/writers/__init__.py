"""Streaming a store into files for other programs."""

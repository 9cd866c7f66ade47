"""Choosing settings from the points."""

"""Searching a cloud: what lies near a place. Nothing here estimates a density."""

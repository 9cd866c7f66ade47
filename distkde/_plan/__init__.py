"""Decisions: how to cut a cloud, what meets what, what is left to do, and what it costs."""

"""A job on a store: what it can keep, what is left to do, and how that is written."""

"""The edge of the support: where it lies, and how far each place is from it."""

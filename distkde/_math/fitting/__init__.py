"""The local fit of the log density at a query."""

"""A mixture of log-quadratics, which uses what a smooth law has in common from place to place."""

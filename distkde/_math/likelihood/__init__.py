"""The local likelihood estimator."""

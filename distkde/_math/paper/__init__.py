"""The estimator of Berry and Sauer."""

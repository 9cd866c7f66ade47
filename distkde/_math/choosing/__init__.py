"""How the default estimator chooses its parameters. Start at `default.py`."""

"""The stages of a job. `driver` runs them in order."""

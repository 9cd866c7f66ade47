"""What a sample shows of a cloud and of an estimate: its dimension, ties, counts and mass."""

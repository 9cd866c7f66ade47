"""The user's files: reading points from them, and writing results to them."""

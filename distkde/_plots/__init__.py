"""The drawing behind `distkde.plot`."""

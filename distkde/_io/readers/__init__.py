"""Files and arrays as streams of checked points."""

"""Simulated events before and after a change, in which one hot spot grows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
before, after = (np.r_[rng.normal(0, 2, (3000, 2)), rng.normal(2, 0.5, (n, 2))] for n in (100, 600))
table = pd.DataFrame(np.r_[before, after], columns=["x (km)", "y (km)"])
table["year"] = np.repeat([2023, 2024], [len(before), len(after)])
with tempfile.TemporaryDirectory() as folder:
    table.to_csv(path := Path(folder, "events.csv"), index=False)
    words = ["map", path, "-o", "groups.png", "--by", "year", "--overwrite"]
    subprocess.run([sys.executable, "-m", "distkde", *words], check=True)

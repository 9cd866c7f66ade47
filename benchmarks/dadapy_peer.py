"""DADApy's PAk estimate, from one .npz to another. It needs NumPy 1, and so a Python of its own."""

import sys

import numpy as np
from dadapy import Data

if __name__ == "__main__":
    given = np.load(sys.argv[1])
    data = Data(given["points"], maxk=min(len(given["points"]) - 1, 300))
    data.compute_distances()
    data.set_id(float(given["dim"]))
    at_points = data.compute_density_PAk()[0]
    # PAk at other places raises a TypeError in DADApy 0.3.4. This has the same neighbourhoods.
    at_fresh = data.return_interpolated_density_kstarNN(given["fresh"])[0]
    np.savez(sys.argv[2], at_points=at_points, at_fresh=at_fresh)

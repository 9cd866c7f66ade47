"""A folder gives every file in it that holds points."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import zarr
from helpers import logs, tile, write_layer

from distkde import InputError, estimate, read


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tiles").mkdir()
    np.save(tmp_path / "tiles/a.npy", tile(0, 50))
    return tmp_path / "tiles"


def test_files_of_every_kind_are_read(folder):
    pd.DataFrame(tile(1, 50), columns=["x", "y"]).to_excel(folder / "b.xlsx", index=False)
    np.savetxt(folder / "c.txt", tile(2, 50))
    np.savez(folder / "d.npz", points=tile(3, 50))
    zarr.create_array(folder / "e.zarr", data=tile(4, 50))
    zarr.create_group(folder / "f").create_array("points", data=tile(5, 50))
    np.savetxt(folder / "g.txt", tile(6, 3))
    expected = np.vstack([*(tile(at, 50) for at in range(6)), tile(6, 3)])
    np.testing.assert_allclose(read(folder), expected)


def test_notes_settings_and_polygons_are_left_out(folder):
    (folder / "README.txt").write_text("Flown in 2024\nat 900 m, in 3 days.\nAll rights kept.\n")
    (folder / "settings.json").write_text(json.dumps({"height": 900}))
    (folder / "view.dat").write_bytes(bytes(range(256)))
    (folder / "extent.txt").write_text("0 0\n5000 5000\n")
    estimate(tile(1, 50), bandwidth=0.5, dim=2).to_zarr(folder / "result.zarr", consolidated=False)
    np.savez(folder / "calibration.npz", matrix=np.eye(3))
    (folder / "LICENSE.md").symlink_to(folder / "gone")
    write_layer(folder / "index.gpkg", [shapely.box(0, 0, 1, 1)], 32632)
    with logs(r"Left out as no point file: .* \(8 in all"):
        assert len(read(folder)) == 50


@pytest.mark.parametrize("name", ["b.xlsx", "b.csv.zip", "b.feather"])
def test_a_file_of_points_that_cannot_be_read_is_refused(name, folder):
    (folder / name).write_bytes(b"PK\3\4 and no more")
    with pytest.raises(InputError, match=f"{name} (cannot be read|has an unsupported format)"):
        read(folder)


@pytest.mark.parametrize("pattern", ["", "**/*.npy"])
def test_links_are_followed_once(pattern, folder, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    np.save(tmp_path / "elsewhere/b.npy", tile(1, 50))
    for name in ("2024", "latest"):
        (folder / name).symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/back").symlink_to(folder)
    assert len(read(folder / pattern)) == 100


@pytest.mark.parametrize(("name", "pattern"), [("b.npy", ""), ("2024", ""), ("2024", "*/*.npy")])
def test_a_link_that_leads_nowhere_is_refused(name, pattern, folder, tmp_path):
    (folder / name).symlink_to(tmp_path / "unmounted" / name)
    with pytest.raises(InputError, match=r"is a link to .*unmounted.* does not exist"):
        read(folder / pattern)

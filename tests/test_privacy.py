"""Secrets, the folders above the inputs, and private files stay with their owner."""

import os

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from helpers import tile

from distkde import InputError, estimate, export, read
from distkde._cli.arguments import build_parser
from distkde._cli.cluster import connected

SETTINGS = {"bandwidth": 0.3, "dim": 2, "variables": "density"}
FLAGS = ("--bandwidth", 0.3, "--spacing", 0.1, "--overwrite")


@pytest.mark.parametrize(
    "url", ["s3://k:hush/a+b@bucket/a.npy", "gs://hush@b/a", "s3://b/a?k=hush"]
)
def test_a_url_with_a_secret_is_refused_and_not_shown(url, cli):
    with pytest.raises(InputError, match="must not hold credentials") as caught:
        read(url)
    said = [cli("plot", "a.zarr", "-o", url), cli("run", "a", "-o", "b", "--weights", f"{url}.npy")]
    assert "hush" not in str([caught.value, said])


@pytest.mark.parametrize(
    "words",
    [
        ("run", "a.csv", "-o", "a.zarr", "--storage-option", '{"secret": "hush"}'),
        ("info", "a.zarr", '--storage_options={"secret": "x -hush"}'),
        ("info", "a.zarr", '{"secret": "hush"}'),
        ("--storage-options", '{"secret": "hush"}', "info", "a.zarr"),
    ],
)
def test_the_value_of_a_mistyped_flag_is_not_shown(words, cli):
    status, out, err = cli(*words)
    assert status == 2 and "error: " in err and "hush" not in out + err


@pytest.mark.slow
def test_local_workers_serve_no_other_client():
    with connected(build_parser().parse_args(["info", "a.zarr", "--workers", "1"])):
        address = Client.current().scheduler.address
        assert Client.current().submit(abs, -1).result() == 1
        for each in (address, address.replace("tls:", "tcp:")):
            with pytest.raises((OSError, TypeError)):
                Client(each, timeout=1, set_as_default=False)


def test_exports_name_only_the_folders_that_tell_inputs_apart(tmp_path, store):
    paths = [tmp_path / f"client/tiles/{year}/a.npy" for year in (2023, 2024)]
    for index, path in enumerate(paths):
        path.parent.mkdir(parents=True)
        np.save(path, tile(index, 50))
    estimate(paths, store=store, **SETTINGS).to_netcdf(tmp_path / "a.nc")
    estimate(paths, paths[0], **SETTINGS).to_netcdf(tmp_path / "b.nc")
    export(store, tmp_path / "a.csv")
    assert set(pd.read_csv(tmp_path / "a.csv").source) == {"2023/a.npy", "2024/a.npy"}
    for name in ("a.nc", "b.nc"):
        content = (tmp_path / name).read_bytes()
        assert b"2024/a.npy" in content and b"client" not in content


@pytest.mark.skipif(os.name != "posix", reason="it needs the permissions of POSIX")
def test_a_replaced_file_or_folder_keeps_its_permissions(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", tile(0))
    modes = {"m.zarr": 0o700, "f.gpkg": 0o640, "e.csv": 0o600}
    for is_second in (False, True):
        assert cli("map", "a.npy", "-o", "m.zarr", "--footprint", "f.gpkg", *FLAGS)[0] == 0
        export(estimate("a.npy", **SETTINGS), "e.csv", overwrite=True)
        for name, mode in modes.items():
            assert not is_second or (tmp_path / name).stat().st_mode & 0o777 == mode
            (tmp_path / name).chmod(mode)

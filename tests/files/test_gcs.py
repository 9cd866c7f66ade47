"""Against an emulator of Google Cloud Storage on loopback."""

import io
import socket
import uuid

import numpy as np
import pytest
from distributed import Client
from helpers import assert_same, tile
from numpy.testing import assert_array_equal

from distkde import InputError, append, estimate, export, fit, read
from distkde._files.gcs import GoogleStorage
from distkde._files.options import StorageOptions

pytestmark = pytest.mark.slow
emulator = pytest.importorskip("gcp_storage_emulator.server")
SETTINGS = {"bandwidth": 0.08, "dim": 2, "block_size": 300}


@pytest.fixture(scope="module")
def options():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = emulator.create_server("127.0.0.1", port, in_memory=True, default_bucket="survey")
    server.start()
    yield {"token": "anon", "endpoint_url": f"http://127.0.0.1:{port}"}
    server.stop()


@pytest.fixture
def bucket(options):
    storage = GoogleStorage(f"gs://survey/{uuid.uuid4().hex} [1]", StorageOptions(options))
    for index in range(3):
        np.save(data := io.BytesIO(), tile(index))
        storage.write(f"in/{index}.npy", [data.getvalue()])
    return storage


def test_run_rerun_append_replace_and_export_on_workers(bucket, options, cluster):
    tiles, store, given = bucket.path("in"), bucket.path("out.zarr"), {"storage_options": options}
    with Client(cluster):
        assert estimate(tiles, store=store, **SETTINGS, **given).encoding["blocks_computed"] == 6
        assert estimate(tiles, store=store, **SETTINGS, **given).encoding["blocks_computed"] == 0
        result = append(store, tile(3), **given).compute()
    assert_same(result, estimate(np.vstack([*map(tile, range(4))]), **SETTINGS))
    bucket.delete(["in/0.npy"])
    result = estimate(tiles, store=store, overwrite=True, **SETTINGS, **given)
    assert_same(result, estimate(np.r_[tile(1), tile(2)], **SETTINGS))
    export(store, bucket.path("out.parquet"), **given)
    assert_array_equal(read(bucket.path("out.parquet"), ["x", "y"], **given), result.points)
    assert not any("/work/" in key or "/locks/" in key for key in bucket.sizes("out.zarr"))


def test_resume_repair_and_a_model(bucket, options, monkeypatch):
    asked = {"store": bucket.path("out.zarr"), "storage_options": options, "neighbours": 50}
    write, expected = (
        GoogleStorage.write,
        estimate(np.vstack([*map(tile, range(3))]), neighbours=50),
    )

    def fails_late(self, key, *rest, **more):
        if key.startswith("density/c"):
            raise RuntimeError("gone")
        return write(self, key, *rest, **more)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="gone"):
        patch.setattr(GoogleStorage, "write", fails_late)
        estimate(bucket.path("in"), **asked)
    assert estimate(bucket.path("in"), **asked).encoding["blocks_computed"] == 0
    bucket.delete(["out.zarr/density/c/0"])
    assert_same(estimate(bucket.path("in"), **asked), expected)
    assert fit(asked["store"], storage_options=options).at([[0.5, 0.5]]).inside.all()


def test_a_missing_input_or_bucket_is_named(options):
    with pytest.raises(InputError, match=r"gs://survey/none\.npy"):
        read("gs://survey/none.npy", storage_options=options)
    with pytest.raises(InputError, match="bucket does not exist"):
        estimate(tile(0), store="gs://other/out.zarr", storage_options=options)

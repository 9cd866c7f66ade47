"""Against moto's server on loopback."""

import io
import itertools
import logging
import uuid

import numpy as np
import pytest
from helpers import assert_same, open_plain, report, tile

from distkde import InputError, append, estimate
from distkde._files.storage import ObjectStorage

pytestmark = pytest.mark.slow
s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")
SECRET = "not-a-real-secret"
SETTINGS = {"bandwidth": 0.08, "dim": 2, "block_size": 300}
FLAGS = ("--bandwidth", 0.08, "--dim", 2, "--block-size", 300, "--json")


@pytest.fixture(scope="module")
def s3():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto_server.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem(use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    for index in range(2):
        np.save(data := io.BytesIO(), tile(index))
        s3.pipe(f"{name}/in/{index}.npy", data.getvalue())
    return f"s3://{name}"


def test_run_rerun_append_and_export_on_workers(s3, bucket, cli):
    store = f"{bucket}/out.zarr"
    outcome = cli("run", f"{bucket}/in/*.npy", "-o", store, *FLAGS, "--workers", 2)
    assert report(outcome)["blocks_computed"] == 4
    assert report(cli("run", f"{bucket}/in", "-o", store, *FLAGS))["blocks_computed"] == 0
    s3.pipe(f"{bucket}/more.csv", "".join(f"{x!r},{y!r}\n" for x, y in tile(2).tolist()).encode())
    assert report(cli("append", store, f"{bucket}/more.csv", "--json"))["blocks_computed"] < 6
    assert_same(open_plain(store), estimate(np.vstack([tile(0), tile(1), tile(2)]), **SETTINGS))
    assert (
        cli("info", store, "--verify")[0] == cli("export", store, f"{bucket}/out.parquet")[0] == 0
    )
    keys = s3.find(store)
    assert not any("/work/" in key or "/locks/" in key or "/c/" in key for key in keys)
    assert SECRET not in str(outcome) and not any(SECRET.encode() in s3.cat(key) for key in keys)


def test_resume_repair_and_transient_errors(s3, bucket, monkeypatch):
    store, write = f"{bucket}/out.zarr", ObjectStorage.write

    def fails_late(self, key, *rest, **options):
        if key.startswith("density/c"):
            raise RuntimeError("pre-empted")
        write(self, key, *rest, **options)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="pre-empted"):
        patch.setattr(ObjectStorage, "write", fails_late)
        estimate(tile(0), store=store, **SETTINGS)
    assert estimate(tile(0), store=store, **SETTINGS).encoding["blocks_computed"] == 0

    calls, call = itertools.count(), s3fs.S3FileSystem._call_s3

    async def flaky(self, method, *arguments, **options):
        if method in ("put_object", "get_object") and next(calls) % 15 == 0:
            raise ConnectionResetError("reset by peer")
        return await call(self, method, *arguments, **options)

    s3.rm(f"{store}/stderr/c/0")
    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)
    assert_same(append(store, tile(1)), estimate(np.vstack([tile(0), tile(1)]), **SETTINGS))


def test_other_objects_and_absent_buckets_are_refused(bucket):
    with pytest.raises(InputError, match="not a distkde store"):
        estimate(tile(0), store=f"{bucket}/in", overwrite=True, **SETTINGS)
    with pytest.raises(InputError, match="does not exist"):
        estimate(tile(0), store="s3://no-such-bucket/out.zarr", **SETTINGS)

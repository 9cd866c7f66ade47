"""Against moto's server on loopback."""

import io
import itertools
import json
import logging
import os
import pickle
import uuid
from types import SimpleNamespace

import cloudpickle
import deposing
import numpy as np
import pyogrio
import pytest
import shapely
import zarr
from distributed import Client
from helpers import assert_same, open_plain, report, tile, write_las
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, append, estimate, export, fit, plot, read
from distkde._files import retry
from distkde._files.s3 import ObjectStorage

pytestmark = pytest.mark.full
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
    assert not any("/work/" in key or "/locks/" in key for key in keys)
    assert {s3.cat(key) for key in keys if "/c/" in key} == {b"gone"}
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


@pytest.fixture
def gate(monkeypatch):
    """Each request passes `gate.check(method, key, options)`, which may raise or answer for S3."""
    gate, call = SimpleNamespace(check=lambda *_: None, fetched=[]), s3fs.S3FileSystem._call_s3

    async def guarded(self, method, *arguments, **options):
        key = options.get("Key", options.get("Prefix", ""))
        answer = gate.check(method, key, options) or await call(self, method, *arguments, **options)
        if method == "get_object":
            gate.fetched.append((key, answer["ContentLength"]))
        return answer

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", guarded)
    monkeypatch.setattr(s3fs.S3FileSystem, "call_s3", s3fs.core.sync_wrapper(guarded))
    monkeypatch.setattr(retry, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)  # it pauses for seconds between its own
    s3fs.S3FileSystem.clear_instance_cache()
    return gate


def test_names_are_not_patterns(s3, bucket):
    def objects(folder):
        return ObjectStorage(f"{bucket}/{folder}").sizes("")

    settings = SETTINGS | {"variables": "density"}
    estimate(tile(0), store=f"{bucket}/run1.zarr", **settings)
    before, expected = objects("run1.zarr"), estimate(np.vstack([tile(1), tile(2)]), **settings)
    for name in ("run[1].zarr", "r?n*.zarr", "site [2024]/a.zarr"):
        estimate(tile(1), store=f"{bucket}/{name}", **settings)
        assert_allclose(append(f"{bucket}/{name}", tile(2)).density, expected.density, 1e-9)
        assert objects("run1.zarr") == before
        assert not [key for key in objects(name) if "/work/" in key or "/locks/" in key]


def test_inputs_under_literal_names(s3, bucket):
    for name, index in (("a[1].npy", 0), ("a1.npy", 1)):
        s3.pipe_file(f"{bucket}/site [2024]/{name}", s3.cat_file(f"{bucket}/in/{index}.npy"))
    assert_array_equal(read(f"{bucket}/site [2024]/a[1].npy"), tile(0))
    for both in ("site [2024]", "site [2024]/*.npy", "**/a*.npy"):
        assert_array_equal(read(f"{bucket}/{both}"), np.vstack([tile(1), tile(0)]))


def test_a_role_that_is_limited_to_prefixes(s3, bucket, gate, cli):
    def policy(method, key, options):
        if not key.startswith(("in/", "out.zarr/")) and method != "delete_objects":
            raise PermissionError("Access Denied")
        if method in ("head_object", "get_object") and not key_exists(options):
            raise PermissionError("Forbidden")

    def key_exists(options):
        from moto.s3.models import s3_backends

        (account,) = s3_backends.values()
        return account["global"].get_object(options["Bucket"], options["Key"])

    gate.check, store = policy, f"{bucket}/out.zarr"
    assert report(cli("run", f"{bucket}/in/0.npy", "-o", store, *FLAGS))["n_points"] == 600
    assert report(cli("run", f"{bucket}/in/*.npy", "-o", store, *FLAGS))["n_points"] == 1200
    assert report(cli("run", f"{bucket}/in", "-o", store, *FLAGS))["blocks_computed"] == 0
    status, _, err = cli("run", f"{bucket}/in", "-o", f"{bucket}/other.zarr", *FLAGS)
    assert status == 1 and "other.zarr: Access Denied" in err


def test_a_key_that_is_not_deleted_is_reported(bucket, gate, cli):
    refusal = {"Errors": [{"Key": "out.zarr/some", "Code": "AccessDenied"}]}
    gate.check = lambda method, *_: method == "delete_objects" and refusal
    status, _, err = cli("run", f"{bucket}/in", "-o", f"{bucket}/out.zarr", *FLAGS)
    assert status == 1 and "did not delete" in err and "AccessDenied" in err


def upload(s3, bucket, tmp_path, name):
    points, path = np.c_[tile(5), np.zeros(600)], tmp_path / name
    if name.endswith(".laz"):
        write_las(path, points)
    elif name.endswith(".zarr"):
        zarr.create_array(path, data=points, chunks=(200, 3))
    elif name.endswith(".parquet"):
        pytest.importorskip("pandas").DataFrame(points, columns=list("xyz")).to_parquet(path)
    else:
        np.savetxt(path, points)
    s3.put(str(path), f"{bucket}/{name}", recursive=True)
    return f"{bucket}/{name}"


def failures():
    from aiohttp import ClientPayloadError
    from botocore.exceptions import EndpointConnectionError

    return [
        PermissionError("The provided token has expired."),
        ClientPayloadError("Response payload is not completed"),
        EndpointConnectionError(endpoint_url="loopback"),
    ]


@pytest.mark.parametrize("name", ["a.laz", "a.parquet", "a.xyz.gz", "a.zarr"])
def test_storage_that_fails_at_any_read_is_no_bad_input(name, s3, bucket, gate, cli, tmp_path):
    source = upload(s3, bucket, tmp_path, name)
    np.save(first := tmp_path / "first.npy", np.c_[tile(0), np.zeros(600)])
    for healthy in itertools.count():
        store, reads = tmp_path / f"{healthy}.zarr", itertools.count()

        def fail(method, key, _, healthy=healthy, reads=reads):
            if method == "get_object" and next(reads) >= healthy:
                raise failures()[healthy % 3]

        gate.check = fail
        status, _, err = cli("run", first, source, "-o", store, *FLAGS)
        if status == 0:
            break
        assert status == 1 and "resume" in err and "damaged" not in err, err
        assert next(reads) >= healthy + 6
        had_work = bool(list(store.glob("_distkde/work/*/receipts/read/0")))
    assert healthy > 2 and had_work


def test_a_laz_file_is_downloaded_about_twice(s3, bucket, gate, tmp_path, store, rng):
    points = rng.random((1_200_000, 3)) * [1000, 1000, 1]
    write_las(path := tmp_path / "a.laz", points, gps_time=rng.random(len(points)))
    s3.put_file(str(path), f"{bucket}/a.laz")
    estimate(f"{bucket}/a.laz", points[:5], bandwidth=1, dim=2, store=store)
    assert sum(size for _, size in gate.fetched) < 2.2 * path.stat().st_size
    assert len(gate.fetched) < 100


def test_a_map_from_a_shapefile_and_to_every_format(s3, bucket, cli, tmp_path):
    places = shapely.to_wkb(shapely.points(tile(0) + 5e5))
    options = {"geometry_type": "Point", "crs": "EPSG:32632"}
    pyogrio.raw.write(str(tmp_path / "a.shp"), places, [], [], **options)
    for path in tmp_path.glob("a.*"):
        s3.put(str(path), f"{bucket}/{path.name}")
    for name in ("map.tif", "map.zarr", "map.zarr"):
        outputs = ("-o", f"{bucket}/{name}", "--footprint", f"{bucket}/a.gpkg", "--overwrite")
        found = report(cli("map", f"{bucket}/a.shp", *outputs, *FLAGS))
    assert found["unit"] == "points per m²" and s3.exists(f"{bucket}/map.tif")
    density = open_plain(f"{bucket}/map.zarr").density
    assert float(density.sum()) * np.prod(found["spacing"]) == pytest.approx(600, 1e-5)


def test_a_zarr_map_stays_until_its_successor_has_arrived(s3, bucket, gate, cli):
    words = ("map", f"{bucket}/in/0.npy", "-o", f"{bucket}/map.zarr", "--overwrite", *FLAGS)
    assert cli(*words)[0] == 0
    before = open_plain(f"{bucket}/map.zarr")

    def fail(method, key, _):
        if method == "put_object" and "/stderr/c" in key:
            raise PermissionError("The provided token has expired.")

    gate.check = fail
    assert cli(*words, "--spacing", 0.1)[0] == 1
    assert open_plain(f"{bucket}/map.zarr").identical(before)
    gate.check = lambda *_: None
    assert cli(*words, "--spacing", 0.1)[0] == 0
    assert not any(".distkde-" in key for key in s3.find(f"{bucket}/map.zarr"))


def test_storage_options_reach_every_call_and_are_never_kept(
    s3, bucket, cluster, cli, tmp_path, monkeypatch, caplog
):
    options = {"endpoint_url": os.environ["AWS_ENDPOINT_URL"], "key": "testing", "secret": SECRET}
    # Without the options a request lacks credentials, and so is never sent.
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3fs.S3FileSystem.clear_instance_cache()
    store, given = f"{bucket}/out.zarr", {"storage_options": options}
    with pytest.raises(OSError, match="credentials"):
        estimate(f"{bucket}/in", store=store)
    with Client(cluster), caplog.at_level(logging.INFO, "distkde"):
        result = estimate(f"{bucket}/in", store=store, **SETTINGS, **given)
        assert_array_equal(read(f"{bucket}/in", **given), result.points)
        assert_array_equal(estimate(f"{store}/points", **SETTINGS, **given).points, result.points)
        result = append(store, tile(2), **given)
        model = fit(store, **given)
        assert model.at(tile(0, 5000)).inside.mean() > 0.95
    export(result, tmp_path / "out.csv")
    assert plot.density(result).axes
    outcome = cli("info", store, "--verify", "--storage-options", json.dumps(options))
    assert outcome[0] == 0
    shown = [outcome, result, result.encoding, model, caplog.text, pickle.dumps(model)]
    shown += [pickle.dumps(each) for each in (result, result.density * 2, result.compute())]
    shown += [cloudpickle.dumps(read(each, **given)) for each in (f"{bucket}/in", store)]
    assert SECRET not in str(shown)
    assert result.copy(deep=True).density.notnull().all()
    assert not any(SECRET.encode() in s3.cat(key) for key in s3.find(store))
    with pytest.raises(InputError, match=r"does not take .*'secert'"):
        read(f"{bucket}/in", storage_options=options | {"secert": SECRET})
    with pytest.raises(InputError, match="must be a dict"):
        read(f"{bucket}/in", storage_options=SECRET)


def test_no_late_request_damages_the_newer_result(s3, bucket, cli):
    changes = [(ObjectStorage, name) for name in ("_put_if", "_delete_if", "_delete_together")]
    for stalled in itertools.count(1, 5):
        estimate(tile(0, 150), store=(store := f"{bucket}/{stalled}.zarr"), **deposing.SETTINGS)
        if not deposing.deposed_append(store, changes, stalled, cli):
            break
    assert stalled > 15


def test_a_commit_that_lands_after_a_takeover_is_not_overwritten(bucket):
    storage = ObjectStorage(f"{bucket}/out.zarr")
    storage.write("lock", [b""])
    successor = storage.guarded_by("lock", "manifest")
    storage.write("manifest", [b"the late commit"])
    with pytest.raises(RuntimeError, match="another writer has changed"):
        successor.write("manifest", [b"made without it"])
    successor.write("manifest", [b"the late commit"])  # So a lost answer does no harm.
    successor.write("manifest", [b"the next"])
    assert storage.read("manifest").tobytes() == b"the next"


def test_empty_pages_of_a_listing_are_passed(bucket, monkeypatch):
    def empty_first_page(self, method, **asked):
        if method == "list_objects_v2" and not asked.pop("ContinuationToken", None):
            return {"IsTruncated": True, "NextContinuationToken": "onward"}
        return call(self, method, **asked)

    call = s3fs.S3FileSystem.call_s3
    monkeypatch.setattr(s3fs.S3FileSystem, "call_s3", empty_first_page)
    s3fs.S3FileSystem.clear_instance_cache()
    assert len(read(f"{bucket}/in")) == 1200

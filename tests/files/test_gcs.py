"""Against an emulator of Google Cloud Storage on loopback."""

import gzip
import io
import itertools
import json
import socket
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import deposing
import numpy as np
import pytest
import zarr
from distributed import Client
from helpers import assert_same, tile
from numpy.testing import assert_array_equal

from distkde import InputError, append, estimate, export, fit, read
from distkde._files import retry
from distkde._files.gcs import GoogleStorage
from distkde._files.options import StorageOptions

pytestmark = pytest.mark.full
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


def test_a_zarr_array_is_an_input(bucket, options, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=tile(0), chunks=(200, 2))
    for path in filter(Path.is_file, (tmp_path / "a.zarr").rglob("*")):
        bucket.write(path.relative_to(tmp_path).as_posix(), [path.read_bytes()])
    assert_array_equal(read(bucket.path("a.zarr"), storage_options=options), tile(0))


def test_no_late_request_damages_the_newer_result(bucket, options, cli, monkeypatch):
    """The emulator ignores conditions, so they are kept here as the service documents them."""
    from distkde._files.gcs_session import Session

    send, generations, counter = Session._request, {}, itertools.count(1)

    async def conditional(self, method, path, *names, **asked):
        name = json.loads(asked["data"].split(b"\n")[3])["name"] if method == "POST" else names[-1:]
        name = "".join(name)
        if asked.get("ifGenerationMatch") not in (None, generations.get(name, "0")):
            raise FileExistsError(name)
        status, headers, about, content = await send(self, method, path, *names, **asked)
        if method == "DELETE":
            del generations[name]
        elif method == "POST" or path == "b/{}/o/{}":
            if method == "POST":
                generations[name] = str(next(counter))
            content = json.dumps(json.loads(content) | {"generation": generations[name]})
        return status, headers, about, content

    monkeypatch.setattr(Session, "_request", conditional)
    changes = [(GoogleStorage, "_put_if"), (GoogleStorage, "_delete_if")]
    for stalled in itertools.count(1, 5):
        store = f"gs://survey/{uuid.uuid4().hex}.zarr"
        estimate(tile(0, 150), store=store, storage_options=options, **deposing.SETTINGS)
        if not deposing.deposed_append(store, changes, stalled, cli, options):
            break
    assert stalled > 15


TEXT = b"x,y\n" + b"".join(b"%r,%r\n" % tuple(row) for row in tile(0, 3000).tolist())


class Service(BaseHTTPRequestHandler):
    """It has one object, in/a.csv, which is stored with gzip, and allows only that folder."""

    def do_GET(self):
        url = urlsplit(self.path)
        query, name = parse_qs(url.query), unquote(url.path.partition("/o/")[2])
        item = {"name": "in/a.csv", "size": len(gzip.compress(TEXT)), "contentEncoding": "gzip"}
        self.server.requests += 1
        if "busy" in self.path:
            status, body = 503, {}
        elif not (name or query["prefix"][0]).startswith("in/"):
            status, body = 403, {}
        elif name:
            status, body = 200 if name == item["name"] else 404, item
        elif "pageToken" in query:
            status, body = 200, {"items": [item] * item["name"].startswith(query["prefix"][0])}
        else:
            status, body = 200, {"nextPageToken": "onward"}
        self.send_response_only(status)
        self.end_headers()
        self.wfile.write(TEXT if "alt" in query else json.dumps(body).encode())


@pytest.fixture
def service():
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.requests = 0
        server.options = {"token": "anon", "endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_a_limited_role_an_empty_page_and_a_packed_object(service):
    assert_array_equal(read("gs://survey/in", storage_options=service.options), tile(0, 3000))


def test_a_request_is_tried_six_times_in_all(service, monkeypatch):
    monkeypatch.setattr(retry, "_FIRST_PAUSE", 0.001)
    with pytest.raises(OSError, match="Google Cloud Storage failed"):
        read("gs://survey/in/busy.csv", storage_options=service.options)
    assert service.requests == 6


def test_a_mistyped_option_is_refused_before_any_request(service):
    with pytest.raises(InputError, match=r"does not take .*'tokn'") as caught:
        read("gs://survey/in", storage_options=service.options | {"tokn": "hush"})
    assert not service.requests and "hush" not in str(caught.value)

"""S3, against moto on loopback."""

import contextlib
import glob
import gzip
import http.client
import http.server
import io
import json
import os
import pickle
import subprocess
import sys
import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._shards import plan_shards
from streaminfer_connectors._stores import _s3
from tests.connectors.reading import Watcher, drain, in_steps, rows_of, saved
from tests.connectors.stores import SECRETS, Bucket, s3_server


@pytest.fixture(scope="module", autouse=True)
def endpoint():
    with s3_server() as url:
        yield url


@pytest.fixture
def bucket():
    return Bucket()


def csv(xs):
    return "x\n" + "".join(f"{x}\n" for x in xs)


def xs(source, **options):
    return [row["x"] for row in rows_of(source, **options)]


@pytest.mark.parametrize("small", [0, _s3._SMALL], ids=["by ranges", "whole"])
def test_formats_resumes_and_shards(bucket, monkeypatch, small):
    monkeypatch.setattr(_s3, "_SMALL", small)
    pq.write_table(pa.table({"x": range(20, 30)}), parquet := io.BytesIO(), row_group_size=4)
    bucket.put("d/part 1é.csv", csv(range(10)))
    bucket.put("d/part 2.csv.gz", gzip.compress(csv(range(10, 20)).encode()))
    bucket.put("d/part 10.parquet", parquet.getvalue())
    for other in ("d/", "d/_SUCCESS", "d/_tmp/a.csv", "d2/a.csv"):
        bucket.put(other, "" if other.endswith("/") else csv([-1]))
    folder = f"{bucket.url}/d/"
    assert xs(folder) == list(range(30)) == [row["x"] for row in in_steps(lambda: folder, 13)[0]]
    shards = pickle.loads(pickle.dumps(plan_shards(folder, 2)))
    assert [row["x"] for shard in shards for row in drain(shard.open())[0]] == list(range(30))


def test_globs_match_as_on_disk(bucket, write, tmp_path):
    for number, name in enumerate(
        ["a.csv", "b.csv", ".c.csv", "p/a.csv", "p/q/b.csv", "r/a1.csv", "r/[x].csv"]
    ):
        write(csv([number]), f"d/{name}")
    folder = bucket.copy(tmp_path / "d", "d")
    for pattern in ["*.csv", "*/*.csv", "**/b.csv", "**", "[pr]", "?/a?.csv", "r/[x].csv", "p/**/*.csv"]:
        assert xs(f"{folder}/{pattern}") == xs(f"{glob.escape(str(tmp_path))}/d/{pattern}"), pattern


def test_a_listing_of_several_pages(bucket):
    for number in range(1100):
        bucket.put(f"d/part-{number}.csv", csv([number]))
    for source in (f"{bucket.url}/d", f"{bucket.url}/d/*.csv", f"{bucket.url}/**/*.csv"):
        with open_source(source) as opened:
            assert opened.paths == [f"{bucket.url}/d/part-{number}.csv" for number in range(1100)]
    assert xs(f"{bucket.url}/d/part-99?.csv") == list(range(990, 1000))  # the last page's keys


def test_a_resume_reads_new_objects_and_refuses_a_changed_one(bucket):
    bucket.put("1.csv", csv([1]))
    with open_source(bucket.url) as source:
        drain(source)
        position = saved(source.position())
    bucket.put("0.csv", csv([0]))
    assert Watcher(bucket.url, position).until(1) == [0]
    bucket.put("1.csv", csv([2]))
    with pytest.raises(SourceError, match="replaced or edited"):
        Watcher(bucket.url, position)


def test_an_overwrite_during_a_read_is_refused(bucket, monkeypatch, small_blocks):
    monkeypatch.setattr(_s3, "_SMALL", 0)
    with open_source(bucket.put("a.csv", csv([1] * 3000)), threads=1) as source:
        next(batches := iter(source))
        bucket.put("a.csv", csv([2] * 3000))
        with pytest.raises(SourceError, match="overwritten"):
            list(batches)


def test_the_command_with_an_endpoint_saves_no_secret(bucket, endpoint, tmp_path):
    command = [sys.executable, "-m", "streaminfer", "fit", bucket.put("a.csv", csv(range(9))), "-f", "x ~ 1"]
    command += ["--s3-endpoint", endpoint, "--format", "json", "--checkpoint", tmp_path / "a.ckpt"]
    environment = os.environ | {"AWS_ENDPOINT_URL": f"{endpoint}/not/used"}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout)["n"] == 9
    written = done.stdout + done.stderr + (tmp_path / "a.ckpt").read_bytes()
    assert bucket.name.encode() in written and not any(one.encode() in written for one in SECRETS.values())


def test_bad_addresses_are_named_without_their_secrets(bucket, endpoint):
    for source, options, reason in [
        (f"{bucket.url}/none.csv", {}, "No such file"),
        (f"{bucket.url}x/none.csv", {}, "No such file"),
        (f"{bucket.url}/*.tsv", {}, "No file matches"),
        (bucket.put("a.csv", "x\n"), {"follow": True}, "takes a Delta table"),
        ("s3://id:hunter2/a@b/a.csv", {}, "no password"),
        (f"{bucket.url}/a.csv?X-Amz-Signature=hunter2", {}, "no password"),
        (bucket.url, {"s3_endpoint": endpoint.replace("//", "//id:hunter2@")}, "must be http"),
    ]:
        with pytest.raises(SourceError, match=reason) as caught:
            open_source(source, **options)
        assert "hunter2" not in str(caught.value)


@contextlib.contextmanager
def faulty(endpoint, fault):
    """A server in front of moto. `fault` gives, for a request, the status to fail it with, if any."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self):
            if status := fault(self.command, self.path):
                code = "SlowDown" if status == 503 else "InvalidAccessKeyId"
                body = f"<Error><Code>{code}</Code><Message>{' '.join(SECRETS.values())}</Message></Error>"
                headers, data = {"Content-Length": len(body)}, body.encode() * (self.command == "GET")
            else:
                with contextlib.closing(http.client.HTTPConnection(endpoint.removeprefix("http://"))) as moto:
                    moto.request(self.command, self.path, headers=dict(self.headers))
                    reply = moto.getresponse()
                    status, headers, data = reply.status, dict(reply.getheaders()), reply.read()
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_HEAD = answer

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_busy_server_is_asked_again(bucket, endpoint):
    address, statuses = bucket.put("a.csv", csv(range(5))), [503]
    with faulty(
        endpoint, lambda verb, path: verb == "GET" and "a.csv" in path and statuses and statuses.pop()
    ) as url:
        assert xs(address, s3_endpoint=url) == list(range(5)) and not statuses


@pytest.mark.parametrize("denied", ["continuation-token", "d/0.csv", "_delta_log/0"])
def test_a_denied_page_or_object_is_an_error_with_no_secret(bucket, endpoint, tmp_path, denied):
    if "delta" in denied:
        pytest.importorskip("deltalake").write_deltalake(tmp_path, pa.table({"x": [1]}))
        bucket.copy(tmp_path, "d")
    for number in range(1001 if "token" in denied else 1):
        bucket.put(f"d/{number}.csv", csv([number]))
    with (
        faulty(endpoint, lambda verb, path: verb == "GET" and denied in path and 403) as url,
        pytest.raises(SourceError, match=r"Cannot read .*s3://") as caught,
    ):
        rows_of(f"{bucket.url}/d", s3_endpoint=url)
    assert not any(secret in str(caught.value) for secret in SECRETS.values())


def test_a_delta_table_is_followed_and_never_read_loose(bucket, tmp_path, monkeypatch):
    deltalake = pytest.importorskip("deltalake")
    monkeypatch.setattr(_s3.S3, "pause", 0.1)

    def write(start, mode):
        table = pa.table({"x": range(start, start + 5), "g": ["a b"] * 5})
        deltalake.write_deltalake(tmp_path, table, mode=mode, partition_by=["g"])
        bucket.copy(tmp_path / "g=a%20b", "lake/t/g=a%20b")
        bucket.copy(tmp_path / "_delta_log", "lake/t/_delta_log")

    write(100, "append")
    write(0, "overwrite")
    watcher = Watcher(table := f"{bucket.url}/lake/t", follow=True)
    watcher.until(5)
    write(5, "append")
    assert watcher.until(10) == list(range(10)) == xs(table)
    assert not any(secret in json.dumps(watcher.stop()) for secret in SECRETS.values())
    for source in (bucket.url, f"{table}/g=a%20b", f"{table}/*/*.parquet", f"{table}/g=a%20b/*"):
        with pytest.raises(SourceError, match=f"Delta table {table}"):
            open_source(source)


def test_iceberg_is_read_and_hudi_refused(bucket, tmp_path):
    pytest.importorskip("sqlalchemy")
    sql = pytest.importorskip("pyiceberg.catalog.sql")
    with sql.SqlCatalog(
        "test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri()
    ) as catalog:
        catalog.create_namespace("db")
        table = catalog.create_table("db.t", pa.schema({"x": pa.int64()}), location=(tmp_path / "t").as_uri())
        table.append(pa.table({"x": [9]}))
        table.overwrite(pa.table({"x": [1, 2]}))
    iceberg = bucket.copy(tmp_path / "t", "ice")
    assert xs(iceberg) == [1, 2]
    bucket.put("hudi/.hoodie/hoodie.properties", "hoodie.table.name=t")
    bucket.put("hudi/day=1/a.parquet", "PAR1")
    for source, kind in [
        (f"{iceberg}/data", "Iceberg"),
        (f"{iceberg}/data/*.parquet", "Iceberg"),
        *((f"{bucket.url}/hudi{rest}", "Hudi") for rest in ("", "/day=1", "/*/*.parquet")),
    ]:
        with pytest.raises(SourceError, match=f"{kind} table"):
            open_source(source)

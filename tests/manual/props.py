"""The files and servers that a page speaks of. Each function sets up its page's, and yields any stand-ins."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from tests.manual.pages import ROOT


def rows(count=600):
    """A service's log, with every column that the manual names."""
    rng = np.random.default_rng(0)
    numbers = ("ms", "latency", "size", "price", "amount")
    return [
        {name: round(rng.lognormal(3, 0.5), 1) for name in numbers}
        | {name: str(rng.choice(["a", "b"])) for name in ("region", "page", "channel", "plan")}
        | {"ts": 1.7e9 + row, "clicked": int(rng.random() < 0.3), "customer": {"age": int(rng.integers(80))}}
        for row in range(count)
    ]


def logs():
    for name in ("app.log", "log.jsonl", "requests.jsonl"):
        Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows()))
    yield {"follow=True, ": "", "serve(8000)": "serve(0)"}


def kafka():
    from confluent_kafka.schema_registry import SchemaRegistryClient, topic_subject_name_strategy
    from confluent_kafka.schema_registry.json_schema import JSONSerializer
    from confluent_kafka.serialization import MessageField, SerializationContext

    from tests.connectors.brokers import MockCluster, Registry

    with contextlib.closing(MockCluster()) as cluster, contextlib.closing(Registry()) as registry:
        serialize = JSONSerializer(
            json.dumps({"title": "Order", "type": "object"}),
            SchemaRegistryClient({"url": registry.url}),
            conf={"subject.name.strategy": topic_subject_name_strategy},
        )
        context = SerializationContext("orders", MessageField.VALUE)
        cluster.send("clicks", [json.dumps(row).encode() for row in rows()])
        cluster.send("orders", [serialize(row, context) for row in rows()])
        yield {"broker:9092": cluster.address, "http://registry:8081": registry.url}


def lakes():
    import deltalake

    from tests.connectors.stores import Bucket, s3_server

    table = pa.Table.from_pylist(rows())
    deltalake.write_deltalake("warehouse/orders", table)
    pq.write_table(table, "one.parquet")
    with s3_server() as url:
        bucket = Bucket()
        bucket.put("2024/one.parquet", Path("one.parquet").read_bytes())
        bucket.copy(Path("warehouse/orders"), "orders")
        yield {"s3://sales": bucket.url, "http://localhost:9000": url}


def scale():
    from distributed import LocalCluster

    Path("flights").mkdir()
    pq.write_table(pyarrow.csv.read_csv("examples/data/flights.csv"), "flights/all.parquet")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        yield {"tcp://scheduler:8786": cluster.scheduler_address, "/shared": str(Path.cwd())}


def sources():
    Path("sales.csv").write_text("sales,price\n" + "1,2\n" * 199 + "1,tbd\n")
    yield {}


PROPS = {"kafka": kafka, "lakes": lakes, "large-files": scale, "scale": scale, "sources": sources}


@contextlib.contextmanager
def props_for(name):
    """In the working folder."""
    shutil.copytree(ROOT / "examples", "examples")
    with contextlib.ExitStack() as stack:
        stand_ins = {}
        for prop in filter(None, [logs, PROPS.get(name)]):
            stand_ins |= stack.enter_context(contextlib.contextmanager(prop)())
        yield stand_ins

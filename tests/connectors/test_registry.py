"""Topics that confluent-kafka's serializers write through a schema registry, read back by its own client."""

import contextlib
import datetime as dt
import json
import logging
import random
import subprocess
import sys
import time
from decimal import Decimal

import numpy as np
import pytest

import streaminfer as si
from streaminfer.cli import main
from streaminfer.connectors import SourceError
from tests.connectors.reading import Watcher, read, rejected, rows_of

pytest.importorskip("confluent_kafka.schema_registry.protobuf")

from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

from streaminfer_connectors._brokers import _kafka_settings, _registry
from tests.connectors.brokers import MockCluster, Registry, free_port

SECRET = "hunter2,p@ss:word"
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}


@pytest.fixture(scope="module")
def cluster():
    with contextlib.closing(MockCluster()) as cluster:
        yield cluster


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(_registry, "_RETRY_SECONDS", 0.02)
    with contextlib.closing(Registry()) as registry:
        yield registry


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def written(serializer, rows, headers=None):
    return [serializer(row, SerializationContext("topic", MessageField.VALUE, headers)) for row in rows]


def avro(registry, schema, rows, references=(), headers=None, **settings):
    client, schema = (
        SchemaRegistryClient({"url": registry.url}),
        Schema(json.dumps(schema), "AVRO", list(references)),
    )
    return written(AvroSerializer(client, schema, conf=BY_TOPIC | settings), rows, headers)


def numbers(registry, *span):
    return avro(registry, record("Row", x="double"), [{"x": float(i)} for i in range(*span)])


def test_a_schema_that_gains_a_field_and_a_topic_of_mixed_formats(cluster, registry):
    client = SchemaRegistryClient({"url": registry.url})
    json_schema = json.dumps({"title": "Row", "type": "object"})
    values = [
        *avro(registry, record("Row", x="int"), [{"x": -62}]),  # Its first byte is that of "{".
        *avro(registry, record("Row", z=["null", "string"], x="double"), [{"x": 1.5, "z": "a"}]),
        *written(JSONSerializer(json_schema, client, conf=BY_TOPIC), [{"x": 2, "z": "b"}]),
        b'{"x": 3}',
    ]
    address = cluster.send("mixed", values * 50, partitions=1)
    registry.requests.clear()
    rows = rows_of(address, schema_registry=registry.url, stop_at_end=True, columns=["x", "z"])
    assert [tuple(row.values()) for row in rows] == [(-62, None), (1.5, "a"), (2, "b"), (3, None)] * 50
    assert len(registry.requests) == 3


def test_avro_types_references_and_an_id_in_a_header(cluster, registry):
    user = record("User", age="int", plan={"type": "enum", "name": "Plan", "symbols": ["free", "pro"]})
    registry.register("user", {"schema": json.dumps(user)})
    price = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    schema = record("Order", user="User", at={"type": "long", "logicalType": "timestamp-millis"}, price=price)
    at, headers = dt.datetime(2024, 3, 1, 12), []
    row = {"user": {"age": 41, "plan": "pro"}, "at": at.replace(tzinfo=dt.UTC), "price": Decimal("12.50")}
    in_header = {"schema.id.serializer": header_schema_id_serializer}
    values = avro(registry, schema, [row], [SchemaReference("User", "user", 1)], headers, **in_header)
    rows = rows_of(
        cluster.send("types", values, headers=headers), schema_registry=registry.url, stop_at_end=True
    )
    assert rows == [{"at": at, "price": 12.5, "user.age": 41, "user.plan": "pro"}]


PROTOS = [
    """name: "user.proto" package: "shop" syntax: "proto3"
    message_type { name: "User" field { name: "age" number: 1 type: TYPE_INT32 } }""",
    """name: "order.proto" package: "shop" syntax: "proto3"
    dependency: "user.proto" dependency: "google/protobuf/timestamp.proto"
    enum_type { name: "Plan" value { name: "FREE" number: 0 } value { name: "PRO" number: 1 } }
    message_type { name: "Other" }
    message_type { name: "Outer" nested_type { name: "Order" oneof_decl { name: "_tip" }
        field { name: "x" number: 1 type: TYPE_DOUBLE }
        field { name: "tip" number: 2 type: TYPE_INT64 proto3_optional: true oneof_index: 0 }
        field { name: "plan" number: 3 type: TYPE_ENUM type_name: ".shop.Plan" }
        field { name: "user" number: 4 type: TYPE_MESSAGE type_name: ".shop.User" }
        field { name: "at" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
        field { name: "tags" number: 6 type: TYPE_STRING label: LABEL_REPEATED } } }""",
]


def test_protobuf_zeros_are_values_and_unset_optional_fields_are_missing(cluster, registry):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in PROTOS:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    order = message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Outer.Order"))
    orders = [order(x=1.5, tip=0, plan=1, user={}, at={"seconds": 86400}, tags=["a"]), order()]
    values = written(ProtobufSerializer(order, SchemaRegistryClient({"url": registry.url}), BY_TOPIC), orders)
    address = cluster.send("proto", [*values, values[0][:-2]], partitions=1)
    columns = ["x", "tip", "plan", "user.age", "at"]
    rows, notices = read(address, schema_registry=registry.url, stop_at_end=True, columns=columns)
    assert [list(row.values()) for row in rows] == [
        [1.5, 0, "PRO", 0, dt.datetime(1970, 1, 2)],
        [0, None, "FREE", None, None],
    ]
    assert rejected(notices) == 1


def test_stray_messages_are_skipped_but_a_wrong_setting_stops_the_run(cluster, registry):
    (good,) = numbers(registry, 1)
    address = cluster.send(
        "stray", [good, good[:-1], good + b"!", b"\0\0", b"\0\0\0\0\x63abc", good], partitions=1
    )
    rows, notices = read(address, schema_registry=registry.url, stop_at_end=True)
    assert (len(rows), rejected(notices)) == (2, 4)
    with pytest.raises(SourceError, match=r"stray\[0\], offset 0: .* --schema-registry"):
        read(address)
    with pytest.raises(SourceError, match="gave no schema: HTTP 404"):
        read(address, schema_registry=f"{registry.url}/wrong")
    registry.schemas.clear()
    with pytest.raises(SourceError, match="does not have its schema, 1"):
        read(address, schema_registry=registry.url)


def test_a_registry_that_fails_for_a_while_loses_nothing(cluster, registry, monkeypatch):
    watcher = Watcher(
        address := cluster.send("failing", numbers(registry, 5), 1), schema_registry=registry.url
    )
    watcher.until(5)
    later = avro(registry, record("Row", x="long"), [{"x": 5}])
    registry.failures += [503, 429, 500]
    cluster.send("failing", later, 1)
    assert watcher.until(6) == list(range(6))
    assert [notice.message[:7] for notice in watcher.notices] == ["Waiting", "The sch"]
    watcher.stop()
    monkeypatch.setattr(_kafka_settings, "CONNECT_SECONDS", 1.0)
    with pytest.raises(SourceError, match=r"registry at http://127\.0\.0\.1:\d+ did not answer"):
        read(address, schema_registry=f"http://me:{SECRET}@127.0.0.1:{free_port()}")


def test_no_password_reaches_a_message_a_log_a_checkpoint_or_a_page(
    cluster, registry, tmp_path, capfd, caplog
):
    address = cluster.send("secret", numbers(registry, 20))
    registry.login = f"me:{SECRET}"
    caplog.set_level(logging.DEBUG)
    (settings := tmp_path / "client.properties").write_text(
        f"schema.registry.url={registry.url}\nbasic.auth.credentials.source=USER_INFO\n"
        f"basic.auth.user.info=me:{SECRET}\nschema.registry.timeout=3\nsasl.password={SECRET}\n"
    )
    (out := tmp_path / "out").mkdir()
    command = ["fit", address, "-f", "x ~ 1", "--stop-at-end"]
    saving = ["--checkpoint", str(out / "c"), "--report", str(out / "r.html")]
    assert main([*command, "--kafka-config", str(settings), *saving]) == 0
    for login, code in [(SECRET, 0), (f"{SECRET}?", 2)]:
        assert main([*command, "--schema-registry", registry.url.replace("//", f"//me:{login}@")]) == code
    for flags in (["--workers", "1"], ["rows.csv"], []):
        assert main(["fit", address.replace("//", f"//me:{SECRET}@"), "-f", "x ~ 1", *flags]) == 2
    told = "".join(capfd.readouterr())
    assert "refused the login: Nobody is ***" in told
    assert "hunter2" not in told + caplog.text
    assert not any(b"hunter2" in path.read_bytes() for path in out.iterdir())


def test_kill_9_and_resume_on_an_avro_topic(cluster, registry, tmp_path):
    x, noise = np.random.default_rng(5).normal(size=(2, 2000))
    rows = [{"x": a, "y": 2 * a + b, "z": 1} for a, b in zip(x.tolist(), noise.tolist(), strict=True)]
    values = avro(registry, record("Row", x="double", y="double"), rows[:1000])
    values += avro(registry, record("Row", z="int", y="double", x="double"), rows[1000:])
    address = cluster.send("killed", [v for value in values for v in (value, None)][:-1], partitions=3)
    command = [sys.executable, "-m", "streaminfer", "fit", address, "-f", "y ~ x", "--format", "json"]
    command += ["--schema-registry", registry.url, "--checkpoint", str(tmp_path / "c"), "--every", "3"]
    moments = random.Random(5)
    for _ in range(2):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout.readline()
            time.sleep(moments.uniform(0, 0.1))
            process.kill()
    assert 0 < si.load(tmp_path / "c").n < 2000
    settings = {"schema_registry": registry.url, "checkpoint": tmp_path / "c", "stop_at_end": True}
    (snapshot,) = si.run(address, si.LinearRegression("y ~ x"), **settings)
    assert (snapshot.n, snapshot.skipped) == (2000, 0)
    assert snapshot["x"].estimate == pytest.approx(np.polyfit(x, 2 * x + noise, 1)[0], abs=1e-10)
    assert snapshot.warnings[-1].message.endswith("Rows: 1,999.")


def test_a_schema_id_in_a_header_needs_the_registry_named(cluster, registry):
    headers, in_header = [], {"schema.id.serializer": header_schema_id_serializer}
    values = avro(registry, record("Row", x="int"), [{"x": 7}], (), headers, **in_header)
    with pytest.raises(SourceError, match="--schema-registry"):
        read(cluster.send("unnamed", values, headers=headers), stop_at_end=True)


@pytest.mark.parametrize(
    "settings", [{"sasl.password:hunter2": "="}, {"hunter2": "="}, {"default.topic.config": "hunter2"}]
)
def test_a_broken_setting_is_refused_unseen(cluster, settings):
    with pytest.raises(SourceError) as raised:
        read(cluster.send("broken", [b"{}"]), kafka_options=settings, stop_at_end=True)
    assert "hunter2" not in str(raised.value)

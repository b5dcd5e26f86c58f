"""Kafka, over sockets on loopback."""

import contextlib
import json

import pytest

import streaminfer as si
from streaminfer.connectors import SourceError, open_source
from tests.connectors.reading import Watcher, in_steps, read, rejected

pytest.importorskip("confluent_kafka")

import confluent_kafka

from streaminfer_connectors._brokers import _kafka_client, _kafka_settings
from tests.connectors.brokers import FIND_COORDINATOR, MockCluster, free_port

SECRET = "hunter2-hunter2"


def numbers(*span):
    return [b'{"x": %d}' % i for i in range(*span)]


@pytest.fixture(scope="module")
def cluster():
    with contextlib.closing(MockCluster()) as cluster:
        yield cluster


def test_every_message_of_every_partition_counts_once_across_restarts(cluster):
    values = [b"\xff{" if i % 50 == 7 else value for i, value in enumerate(numbers(400))]
    address = cluster.send("restarts", values)
    rows, count = in_steps(lambda: address, 111, stop_at_end=True)
    assert sorted(row["x"] for row in rows) == [i for i in range(400) if i % 50 != 7]
    assert count == 8


def test_a_topic_is_live_and_names_a_bad_message(cluster):
    address = cluster.send("live", numbers(3), partitions=1)
    watcher = Watcher(address)
    assert watcher.until(3) == [0, 1, 2] and watcher.idle() == 3
    cluster.send("live", [b'{"x": "three"}', b'\0\0\0\0\1{"x": 3}'], partitions=1)
    assert watcher.until(4) == [0, 1, 2, 3] and rejected(watcher.notices) == 1
    watcher.stop()
    with pytest.raises(SourceError, match=r"live\[0\], offset 3: column 'x' holds 'three'"):
        read(address, on_error="stop")


@pytest.mark.parametrize(
    ("name", "word"), [("auto.offset.reset", "LATEST"), ("topic.auto.offset.reset", " End")]
)
def test_starting_at_the_end_misses_nothing_sent_while_stopped(name, word, cluster):
    address = cluster.send("latest", numbers(8))
    options = {"kafka_options": {name: word, "sasl.password": SECRET}}
    watcher = Watcher(address, **options)
    while not watcher.source.position()["cursor"].get("offsets"):
        watcher.step()
    position = watcher.stop()
    assert SECRET not in json.dumps(position) + repr(watcher.source.options)
    cluster.send("latest", numbers(8, 16))
    watcher = Watcher(address, position, **options)
    assert sorted(watcher.until(8)) == list(range(8, 16))
    watcher.stop()


def test_offsets_of_another_or_an_emptied_topic_are_refused(cluster):
    watcher = Watcher(cluster.send("first", numbers(8)))
    watcher.until(8)
    position = watcher.stop()
    with pytest.raises(SourceError, match="of the topic 'first'"):
        Watcher(cluster.send("second", numbers(8)), position)
    with contextlib.closing(MockCluster()) as other, pytest.raises(SourceError, match="on another cluster"):
        Watcher(other.send("first", numbers(80)), position).until(1)


def test_a_topic_made_again_is_refused_on_resuming_and_while_running(cluster, monkeypatch):
    monkeypatch.setattr(_kafka_client, "_REFRESH_SECONDS", 0.1)
    running = Watcher(address := cluster.send("remade", numbers(50)))
    running.until(50)
    position = running.source.position()
    cluster.call("topic_delete", b"remade")
    cluster.send("remade", numbers(80))
    for watcher in (Watcher(address, position), running):
        with pytest.raises(SourceError, match="deleted and made again: its id is"):
            watcher.until(1000)


def test_a_misspelt_reset_is_refused():
    with pytest.raises(SourceError, match="Did you mean 'latest'"):
        open_source(f"kafka://127.0.0.1:{free_port()}/t", kafka_options={"auto.offset.reset": "lastest"})


def test_tombstones_are_passed_over_and_counted_once(cluster, tmp_path):
    address = cluster.send("tombstones", [None if i % 5 == 0 else b'{"y": %d}' % i for i in range(100)])
    settings = {"checkpoint": tmp_path / "c", "stop_at_end": True, "on_error": "stop"}
    with contextlib.closing(si.run(address, si.LinearRegression("y ~ 1"), every=30, **settings)) as first:
        next(first)
    (snapshot,) = si.run(address, si.LinearRegression("y ~ 1"), **settings)
    assert (snapshot.n, snapshot.skipped, snapshot["Intercept"].estimate) == (80, 0, pytest.approx(50))
    assert [w.message[-9:] for w in snapshot.warnings if w.code == "tombstones"] == ["Rows: 20."]


def test_partitions_added_while_running_are_read_from_their_start(cluster, monkeypatch):
    monkeypatch.setattr(_kafka_client, "_REFRESH_SECONDS", 0.1)
    address = cluster.send("grows", numbers(40))
    cluster.show_partitions(2)
    watcher = Watcher(address)
    assert sorted(watcher.until(20)) == [i for i in range(40) if i % 4 < 2] and watcher.idle() == 20
    position = watcher.source.position()
    cluster.show_partitions(4)
    assert sorted(watcher.until(40)) == list(range(40))
    watcher.stop()
    resumed = Watcher(address, position, kafka_options={"auto.offset.reset": "latest"})
    assert sorted(resumed.until(20)) == [i for i in range(40) if i % 4 >= 2]
    resumed.stop()


def test_a_user_with_no_group_permission_reads(cluster):
    address = cluster.send("no-group", numbers(20))
    cluster.refuse(FIND_COORDINATOR, confluent_kafka.KafkaError.GROUP_AUTHORIZATION_FAILED, 100)
    watcher = Watcher(address)
    assert sorted(watcher.until(20)) == list(range(20)) and watcher.idle(10) == 20 and not watcher.notices
    watcher.stop()
    cluster.call("clear_request_errors", FIND_COORDINATOR)
    cluster.call("topic_set_error", b"no-group", confluent_kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED)
    with pytest.raises(SourceError, match="does not let this user describe and read 'no-group'"):
        read(address)


def test_messages_dropped_by_retention_are_told_of(cluster):
    address = cluster.send("retention", numbers(1), partitions=1)
    watcher = Watcher(address)
    watcher.until(1)
    position = watcher.stop()
    cluster.send(
        "retention", [b'{"x": %d, "pad": "%s"}' % (i, b"p" * 500_000) for i in range(1, 16)], partitions=1
    )
    watcher = Watcher(address, position, columns=["x"])
    first = watcher.until(1)[0]
    assert f"dropped offsets 1 to {first - 1:.0f}" in watcher.notices[0].message
    watcher.stop()
    with pytest.raises(SourceError, match=r"before they were read, and auto\.offset\.reset is error"):
        Watcher(address, position, kafka_options={"auto.offset.reset": "error"}).until(1)


def test_a_broker_that_goes_away_and_returns_loses_nothing(cluster):
    watcher = Watcher(cluster.send("outage", numbers(300), partitions=3))
    watcher.until(300)
    cluster.relay.shut()
    for _ in range(100):
        watcher.step()
        if watcher.notices:
            break
    cluster.relay.open()
    assert "Waiting for the Kafka broker" in watcher.notices[0].message
    cluster.send("outage", numbers(300, 600), partitions=3)
    assert sorted(watcher.until(600)) == list(range(600)) and watcher.idle() == 600
    watcher.stop()


def test_a_broker_that_lists_its_ends_short(cluster, monkeypatch):
    class ToldShort(confluent_kafka.Consumer):
        def get_watermark_offsets(self, partition, cached=False, **settings):
            low, high = super().get_watermark_offsets(partition, cached=cached, **settings)
            return low, high if cached else high // 2

    monkeypatch.setattr(_kafka_client, "Consumer", ToldShort)
    address = cluster.send("ends", numbers(200), partitions=2)
    assert sorted(row["x"] for row in in_steps(lambda: address, 100, stop_at_end=True)[0]) == list(range(200))
    position = {"source": "kafka", "cursor": {"offsets": {"ends[0]": 101, "ends[1]": 100}}}
    with pytest.raises(SourceError, match="read up to offset 101, but now ends at"):
        Watcher(address, position).until(1)


def test_a_misspelt_topic_is_named(cluster):
    cluster.send("clicks", [])
    with pytest.raises(SourceError, match=r"no topic 'click'.? Did you mean 'clicks'"):
        read(f"kafka://{cluster.address}/click")


def test_a_broker_that_was_never_there(monkeypatch, capfd):
    monkeypatch.setattr(_kafka_settings, "CONNECT_SECONDS", 0.6)
    with pytest.raises(SourceError, match=r"broker at 127.0.0.1:\d+ did not answer.*Connection refused"):
        read(f"kafka://127.0.0.1:{free_port()}/topic")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("login", "settings"),
    [
        (f"me:{SECRET}@", {}),
        ("", {"ssl.key.pem": SECRET, "security.protocol": "ssl"}),
        ("", {"sasl.passwd": SECRET}),
        ("", {"enable.ssl.certificate.verification": SECRET}),
    ],
)
def test_secrets_stay_out_of_errors(login, settings, cluster, capfd):
    with pytest.raises(SourceError) as error:
        list(open_source(f"kafka://{login}{cluster.address}/topic", kafka_options=settings))
    assert SECRET not in str(error.value) + "".join(capfd.readouterr())

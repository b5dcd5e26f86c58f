import http.client
import json
import socket
import sys
import threading
import time
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

import streaminfer as si
from streaminfer.errors import ConfigurationError
from tests.monitor.deployed import START


def request(page, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(page.url).netloc, timeout=20)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def samples(page, name):
    families = text_string_to_metric_families(request(page, "/metrics")[1])
    return [
        sample for family in families for sample in family.samples if sample.name == f"streaminfer_{name}"
    ]


def test_it_is_healthy_before_the_first_snapshot_and_says_that_there_is_none(live):
    assert live.url.startswith("http://127.0.0.1:")
    assert request(live, "/healthz") == (200, "ok\n")
    assert request(live, "/snapshot")[0] == 503
    assert not samples(live, "rows_total")
    live.publish(si.LinearRegression().snapshot())
    assert json.loads(request(live, "/view")[1])["groups"][0]["n"] == 0


def test_snapshot_and_metrics_carry_the_numbers_and_names_without_matplotlib(live, story, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    live.publish(story.advance())
    live.publish(snapshot := story.advance(5))
    assert json.loads(request(live, "/snapshot")[1]) == snapshot.to_dict()
    for column in ("estimate", "std_error", "lower", "upper", "p_value"):
        scraped = {sample.labels["term"]: sample.value for sample in samples(live, column)}
        assert scraped == dict(zip(snapshot.terms, getattr(snapshot, column), strict=True))
    assert samples(live, "rows_total")[0].value == 6000
    assert samples(live, "last_alarm_row")[0].value == snapshot.alarms[-1].row
    assert samples(live, "rows_per_second")[0].value > 0


def test_a_name_cannot_add_a_metric(live):
    name = 'x"} 1\nstreaminfer_rows_total{a="\\'
    model = si.LinearRegression(intercept=False)
    model.learn_one({name: 1.0}, 2.0)
    live.publish(model.snapshot())
    assert [sample.labels for sample in samples(live, "estimate")] == [{"term": name}]
    assert len(samples(live, "rows_total")) == 1


def test_groups_get_a_label(live, grouped_story):
    live.publish(snapshots := grouped_story.advance())
    served = json.loads(request(live, "/snapshot")[1])
    assert served["groups"] == [{"group": name} | one.to_dict() for name, one in snapshots.items()]
    rows = {sample.labels["group"]: sample.value for sample in samples(live, "rows_total")}
    assert rows == {name: one.n for name, one in snapshots.items()}


def test_it_is_read_only_and_local(live):
    assert request(live, "/snapshot", "POST")[0] == 405
    assert request(live, "/page.js")[0] == 404
    assert request(live, "/healthz", "HEAD") == (200, "")
    assert request(live, "/healthz", Host="localhost:9000")[0] == 200
    assert request(live, "/healthz", Host="elsewhere.example")[0] == 403


def test_stalled_clients_stop_neither_the_stream_nor_other_clients_nor_closing(story):
    threads = threading.active_count()
    with si.monitor.serve(0) as page:
        address = ("127.0.0.1", urlsplit(page.url).port)
        clients = [socket.create_connection(address) for _ in range(12)]
        for client in clients[:6]:
            client.sendall(b"GET /snapshot HTTP/1.1\r\nHo")
        for client in clients[6:]:
            client.sendall(300 * b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for _ in range(3):
            page.publish(story.advance())
        assert json.loads(request(page, "/snapshot")[1])["n"] == 3000
    for client in clients:
        client.close()
    deadline = time.monotonic() + 10
    while threading.active_count() > threads and time.monotonic() < deadline:
        time.sleep(0.01)
    assert threading.active_count() <= threads
    si.monitor.serve(address[1]).close()


def test_a_busy_or_impossible_port_is_named(live):
    with pytest.raises(ConfigurationError, match="in use"):
        si.monitor.serve(urlsplit(live.url).port)
    with pytest.raises(ConfigurationError, match="65535"):
        si.monitor.serve(70_000)


def value(page, name):
    (sample,) = samples(page, name)
    return sample.value


def test_a_monitors_counts_features_and_times_are_scraped(live, deployed):
    live.publish(snapshot := deployed.snapshot)
    labels = snapshot.labels
    assert json.loads(request(live, "/snapshot")[1]) == snapshot.to_dict()
    assert value(live, "predictions_total") == 8000
    assert value(live, "waiting_predictions") == labels.waiting_predictions
    assert value(live, "expired_predictions_total") == labels.expired_predictions
    assert value(live, "repeated_ids_total") == labels.repeated == 7
    assert value(live, "event_timestamp_seconds") == START + 60 * 7999
    assert START + 60 * 4000 < value(live, "last_alarm_timestamp_seconds") < START + 60 * 8000
    assert value(live, "feature_change") == pytest.approx(10, abs=1)
    scraped = {sample.labels["feature"]: sample.value for sample in samples(live, "feature_lower")}
    assert scraped == {row.term: row.lower for row in snapshot.features}


def test_a_source_is_quiet_whether_or_not_its_last_snapshot_is_published_again(clock, live, story):
    for _ in range(2):
        clock.now += 1
        live.publish(story.advance())
    assert (value(live, "source_quiet"), value(live, "rows_per_second")) == (0, 1000)
    for silence in (30, 60):
        clock.now += 30
        assert (value(live, "source_quiet"), value(live, "rows_per_second")) == (1, 0)
        assert value(live, "seconds_since_last_row") == silence
        live.publish(story.model.snapshot())
    live.publish(story.advance())
    assert json.loads(request(live, "/status")[1])["quiet"] is False


def test_a_usual_pause_or_a_slow_snapshot_is_not_quiet(clock, live, story):
    with live.receiving():
        clock.now += 60
        assert value(live, "source_quiet") == 0
    for _ in range(3):
        live.publish(story.advance())
        clock.now += 60
    assert value(live, "source_quiet") == 0
    clock.now += 150
    assert value(live, "source_quiet") == 1


def test_a_group_that_stops_while_others_go_on_is_quiet(clock, live):
    model = si.Grouped(si.LinearRegression("y ~ 1"), by="g")
    for step in range(20):
        for name in "ab" if step < 12 else "a":
            model.learn_one({"g": name, "y": step % 3})
        clock.now += 2
        live.publish(model.snapshot())
    assert {s.labels["group"]: s.value for s in samples(live, "group_quiet")} == {"a": 0, "b": 1}
    assert [line["rank"] for line in json.loads(request(live, "/overview")[1])["groups"]] == [1, 0]


def test_the_page_of_a_thousand_groups_is_small_and_is_not_sent_twice(live, thousand_groups):
    live.publish(thousand_groups)
    connection = http.client.HTTPConnection(urlsplit(live.url).netloc, timeout=20)
    for path in ("/overview", "/view?group=g5&alone="):
        connection.request("GET", path, headers={"Accept-Encoding": "gzip"})
        response = connection.getresponse()
        assert len(response.read()) < 20_000
        assert request(live, path, **{"If-None-Match": response.headers["ETag"]}) == (304, "")
    connection.close()
    everything = json.loads(request(live, "/view")[1])
    assert len(everything["groups"]) == 1000
    assert everything.keys() >= {"rate", "time"}


def test_what_belongs_to_no_group_or_to_all_is_told_once(live):
    model = si.Grouped(si.ModelMonitor("y", "p", id="id"), by="g")
    model.learn_many({"id": [1, 2, 3], "p": [0.2, 0.7, 0.5], "g": ["a", "b", None]})
    model.learn_many({"id": [8, 9], "y": [0, 1]})
    live.publish(model.snapshot())
    overview = json.loads(request(live, "/overview")[1])
    assert (overview["ungrouped"], overview["waiting_labels"], overview["shared"]) == (3, 2, ["no-data"])
    assert [line["flags"] for line in overview["groups"]] == [[], []]
    assert (value(live, "ungrouped_rows"), value(live, "ungrouped_waiting_labels")) == (3, 2)

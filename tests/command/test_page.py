"""The live page and the report of a running command."""

import contextlib
import json
import signal
import time
import urllib.request

import pytest

SECRET = "hunter2-hunter2"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url):
    with OPENER.open(url, timeout=20) as reply:
        return reply.read().decode()


def test_the_backlog_of_a_followed_file_is_drawn_over_its_event_time(start, tmp_path):
    lines = (f"{k % 5},{k % 3},{1_700_000_000 + 60 * k}\n" for k in range(5000))
    (tmp_path / "log.csv").write_text("y,x,ts\n" + "".join(lines))
    process = start("fit", "log.csv", "--follow", "-f", "y ~ x", "--time", "ts", "--serve", 0)
    url, deadline = process.stderr.readline().split()[-1], time.monotonic() + 60
    while '"n":5000' not in (view := fetch(f"{url}/view")):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    (group,) = json.loads(view)["groups"]
    assert len(group["rows"]) > 4
    assert group["times"] == [1_700_000_000 + 60 * (rows - 1) for rows in group["rows"]]


def test_a_monitor_of_a_topic_is_served_and_reported_without_its_passwords(start, tmp_path):
    pytest.importorskip("confluent_kafka")
    from tests.connectors.brokers import MockCluster, free_port

    rows = [{"y": k % 2, "p": (k % 7 + 1) / 9, "ts": 1.7e9 + k} for k in range(60)]
    with contextlib.closing(MockCluster()) as cluster:
        address = cluster.send(
            "scores", [b"{broken", *(json.dumps(row).encode() for row in rows)], partitions=1
        )
        secrets = ["--kafka-option", f"sasl.password={SECRET}"]
        secrets += ["--schema-registry", f"http://me:{SECRET}@127.0.0.1:{free_port()}"]
        flags = ["--label", "y", "--prediction", "p", "--time", "ts"]
        process = start("watch", address, *flags, *secrets, "--serve", 0, "--report", "r.html")
        url, deadline = process.stderr.readline().split()[-1], time.monotonic() + 60
        while "predictions_total 60" not in fetch(f"{url}/metrics"):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        shown = {
            path: fetch(f"{url}/{path}") for path in ("", "view", "overview", "snapshot", "metrics", "status")
        }
        process.send_signal(signal.SIGTERM)
        process.wait(30)
    shown["report"] = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert json.loads(shown["status"])["last_row"] == pytest.approx(time.time(), abs=120)
    # The warning about the broken message is how a source's name gets there.
    assert "scores[0]" in shown["view"] and "scores[0]" in shown["report"]
    assert [path for path, text in shown.items() if SECRET in text] == []

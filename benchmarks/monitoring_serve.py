"""What serving the live page costs the stream. Run as `python -m benchmarks.monitoring_serve`.

A second process makes ten requests a second, in turn to the page, its data, /snapshot, /metrics and
/healthz. Three kinds of spell take turns: no page, two snapshots published a second, and requests as well.
"""

import argparse
import contextlib
import socket
import subprocess
import sys
import time
from urllib.parse import urlsplit

import numpy as np
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._measure import report, simulate

CLIENT = """
import itertools, sys, time, urllib.request
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
print(flush=True)
start = time.monotonic()
for k, path in enumerate(itertools.cycle(["/view", "/snapshot", "/metrics", "/healthz", "/"]), 1):
    fetch(sys.argv[1] + path).read()
    time.sleep(max(0, start + k / 10 - time.monotonic()))
"""


@contextlib.contextmanager
def requests(url):
    with subprocess.Popen([sys.executable, "-c", CLIENT, url], stdout=subprocess.PIPE) as client:
        try:
            client.stdout.readline()
            yield
            assert client.poll() is None, "the client failed"
        finally:
            client.kill()


@contextlib.contextmanager
def stalled(url):
    """A client that asks for the page 200 times and reads nothing."""
    address = urlsplit(url)
    with socket.create_connection((address.hostname, address.port)) as client:
        client.sendall(200 * b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        yield


def spell(step, model, page, seconds):
    """Rows a second, and the server's threads' share of the processor time, which other load barely moves."""
    rows, wall, process, thread = model.n, time.perf_counter(), time.process_time(), time.thread_time()
    published = wall
    while (now := time.perf_counter()) < wall + seconds:
        step()
        if page is not None and now > published + 0.5:
            page.publish(model.snapshot())
            published = now
    share = 1 - (time.thread_time() - thread) / (time.process_time() - process)
    return (model.n - rows) / (time.perf_counter() - wall), share


def measure(feed, client, pairs, seconds):
    X, y = simulate(8192)
    rows = [
        ({f"x{k}": value for k, value in enumerate(x)}, t)
        for x, t in zip(X.tolist(), y.tolist(), strict=True)
    ]
    model = si.LinearRegression()

    def step():
        if feed == "learn_many":
            model.learn_many(X, y)
        else:
            for x, target in rows:
                model.learn_one(x, target)

    with si.monitor.serve(0) as page:
        for _ in range(page.history.max_points):
            model.learn_many(X, y)
            page.publish(model.snapshot())
        losses = []
        for _ in range(pairs):
            alone, _ = spell(step, model, None, seconds)
            publishing, _ = spell(step, model, page, seconds)
            with client(page.url):
                rate, share = spell(step, model, page, seconds)
            losses.append([100 * (1 - rate / publishing), 100 * (1 - rate / alone), 100 * share])
    means, errors = np.mean(losses, axis=0), np.std(losses, axis=0, ddof=1) / np.sqrt(pairs)
    figures = (f"{mean:.1f}% ± {error:.1f}" for mean, error in zip(means, errors, strict=True))
    return {"stream": feed, "client": client.__name__} | dict(
        zip(("fall in rate from requests", "with the snapshots too", "server's share"), figures, strict=True)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=2.0)
    arguments = parser.parse_args()
    cases = (("learn_many", requests), ("learn_one", requests), ("learn_many", stalled))
    with threadpool_limits(1):
        table = [measure(*case, arguments.pairs, arguments.seconds) for case in cases]
    report("serve", "The cost of serving, at 20 features with a full history", table)


if __name__ == "__main__":
    main()

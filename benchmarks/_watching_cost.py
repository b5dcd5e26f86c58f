"""Late labels through a crash, memory when labels never come, and speed beside river's metrics."""

import json
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from river import metrics

import streaminfer as si
from benchmarks._measure import COMMAND, Timing, child, race, report
from tests.watching.reference import classified, regressed, with_late_labels

FLAGS = "--label", "y", "--prediction", "p", "--challenger", "q", "--format", "json"


def killed_and_resumed(log, checkpoint, kills, every):
    """The last snapshot of `watch`, whose first runs are killed once they have saved some more rows."""
    command = [
        *COMMAND,
        "watch",
        log,
        *FLAGS,
        "--id",
        "id",
        "--checkpoint",
        checkpoint,
        "--every",
        str(every),
    ]
    for _ in range(kills):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            for _ in range(3):
                run.stdout.readline()
            run.kill()
        assert run.returncode == -9
        assert si.load(checkpoint).snapshot().labels.waiting_predictions > 1000
    return json.loads(child(*command).result.splitlines()[-1])


def crash(count=150_000, kills=2):
    lines = []
    for name, simulate in (("classifier", classified), ("regressor", regressed)):
        rng = np.random.default_rng(0)
        rows = simulate(rng, count)
        with tempfile.TemporaryDirectory() as folder:
            log, joined, checkpoint = (Path(folder) / file for file in ("log.csv", "joined.csv", "run.ckpt"))
            pd.DataFrame(with_late_labels(rng, rows, delay=5000)).to_csv(log, index=False)
            pd.DataFrame(rows).to_csv(joined, index=False)
            resumed = killed_and_resumed(log, checkpoint, kills, every=10_007)
            alone, whole = (
                json.loads(child(*COMMAND, "watch", *source, *FLAGS).result)
                for source in ([log, "--id", "id"], [joined])
            )
        for other, snap in (("the same log, with no kill", alone), ("the joined table", whole)):
            pairs = list(zip(resumed["terms"], snap["terms"], strict=True))
            gap = max(abs(a["estimate"] - b["estimate"]) / b["std_error"] for a, b in pairs)
            change = max(abs(a["std_error"] / b["std_error"] - 1) for a, b in pairs)
            gaps = {"largest gap (SE)": gap, "largest change in an SE": change}
            lines.append({"model": name, "beside": other, "n": resumed["n"], **gaps})
    report("watching-crash", f"Labels 5,000 predictions late on average, and {kills} kills", lines)


def memory():
    lines = []
    for count in (500_000, 5_000_000):
        rng = np.random.default_rng(0)
        with tempfile.TemporaryDirectory() as folder:
            log, checkpoint = Path(folder) / "log.parquet", Path(folder) / "run.ckpt"
            rows = with_late_labels(rng, classified(rng, count), delay=5000, lost=0.5)
            pd.DataFrame(rows).to_parquet(log, row_group_size=50_000)
            run = child(*COMMAND, "watch", log, *FLAGS, "--id", "id", "--checkpoint", checkpoint)
            sizes = {"peak MB": run.megabytes, "checkpoint MB": checkpoint.stat().st_size / 1e6}
        labels = json.loads(run.result)["labels"]
        counts = {key: labels[key] for key in ("predictions", "scored", "waiting_predictions")}
        lines.append(counts | sizes)
    report("watching-memory", "The command's memory when half of the labels never come", lines)


def by_cpu(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return Timing(time.process_time() - start, None)


def with_monitor(frame, settings):
    watch = si.ModelMonitor("y", "p", **settings)
    watch.learn_many(frame)
    watch.snapshot()


def with_river(labels, columns):
    """River has no Brier score, bias or calibration, and no intervals."""
    for column in columns:
        if isinstance(labels[0], bool):
            of_labels = metrics.Accuracy(), metrics.Precision(), metrics.Recall()
            of_scores = metrics.LogLoss(), metrics.ROCAUC()
        else:
            of_labels, of_scores = (), (metrics.MAE(), metrics.RMSE(), metrics.R2())
        for y, p in zip(labels, column, strict=True):
            for metric in of_labels:
                metric.update(y, p >= 0.5)
            for metric in of_scores:
                metric.update(y, p)


def speed(count=300_000):
    lines = []
    for name, simulate, kind in (("classifier", classified, bool), ("regressor", regressed, float)):
        frame = pd.DataFrame(simulate(np.random.default_rng(0), count))
        for columns, settings in (("p", {}), ("pq", {"challenger": "q"})):
            lists = frame["y"].astype(kind).tolist(), [frame[column].tolist() for column in columns]
            sides = partial(by_cpu, with_monitor, frame, settings), partial(by_cpu, with_river, *lists)
            ours, theirs = (side.seconds for side in race(*sides, repeats=3))
            rates = {"rows a second": round(count / ours, -4), "river's": round(count / theirs, -3)}
            lines.append(
                {"model": name + " and challenger" * bool(settings), **rates, "ratio": theirs / ours}
            )
    report("watching-speed", f"A frame of {count:,} rows and one snapshot, by CPU time", lines)

"""Time and memory with many clusters."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import streaminfer as si

TERMS = [f"x{k}" for k in range(10)]
FORMULA = f"y ~ {' + '.join(TERMS)}"


def rows_of(count, users, rng):
    user = rng.integers(users, size=count)
    columns = {name: rng.standard_normal(count) for name in TERMS}
    y = columns["x0"] + np.sin(user) + rng.standard_normal(count)
    return pd.DataFrame(columns | {"y": y, "user": user, "day": rng.integers(100, size=count)})


def _run(total, users, chunk):
    rng, model, spent = np.random.default_rng(0), si.LinearRegression(FORMULA, cluster="user"), 0.0
    for _ in range(total // chunk):
        rows = rows_of(chunk, users, rng)
        start = time.process_time()
        model.learn_many(rows)
        spent += time.process_time() - start
        del rows
    start = time.process_time()
    snapshot = model.snapshot()
    looked = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model"))
        del model
        assert si.load(path).snapshot().to_dict() == snapshot.to_dict()
        size = path.stat().st_size
    print(
        f"{total:10,} rows, {chunk:9,} a call, {snapshot.clusters['user']:9,} users: learn {spent:4.1f} s, "
        f"snapshot {looked:.2f} s, checkpoint {size / 1e6:3.0f} MB, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB",
        *(warning.code for warning in snapshot.warnings),
    )


def scale():
    print("Each line is one process: learn, snapshot, save, load and snapshot again. Times are CPU time.")
    for total, chunk in (
        (1_000_000, 100_000),
        (2_500_000, 100_000),
        (10_000_000, 100_000),
        (10_000_000, 10**6),
    ):
        process = multiprocessing.get_context("spawn").Process(target=_run, args=(total, total // 10, chunk))
        process.start()
        process.join()


def _best_time(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def speed():
    import pyfixest

    print("A million rows of 10 terms in one frame; the best of three, in CPU time, snapshot included.")
    cases = [(1000, ["user"], False), (100_000, ["user"], False), (100_000, ["user"], True)]
    for users, cluster, text in [*cases, (100_000, ["user", "day"], False)]:
        rows = rows_of(1_000_000, users, np.random.default_rng(0))
        rows = rows.assign(user="u" + rows.user.astype(str)) if text else rows

        def ours(rows=rows, cluster=cluster):
            model = si.LinearRegression(FORMULA, cluster=cluster)
            model.learn_many(rows)
            return model.snapshot().std_error

        def theirs(rows=rows, cluster=cluster):
            return pyfixest.feols(FORMULA, rows, vcov={"CRV1": " + ".join(cluster)}).se().to_numpy()

        (own, errors), (other, expected) = _best_time(ours), _best_time(theirs)
        print(
            f"{users:7,} users, {'text' if text else 'integer':7} ids, by {' and '.join(cluster):12}: "
            f"{own:.2f} s, pyfixest {other:.2f} s, {other / own:.1f} times; "
            f"errors within {np.abs(errors / expected - 1).max():.0e}"
        )

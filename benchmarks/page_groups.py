"""The page's size and cost at 1,000 groups. Run as `python -m benchmarks.page_groups`."""

import tempfile
import time
import urllib.request
from pathlib import Path

import numpy as np

import streaminfer as si


def main(groups=1000, rows=50_000, snapshots=4):
    rng = np.random.default_rng(0)
    model = si.Grouped(si.ModelMonitor("y", "p", features=["x"]), by="g")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    print("| What | Kilobytes | CPU seconds |\n|---|---|---|")
    with si.monitor.serve(0) as page, tempfile.TemporaryDirectory() as folder:
        for _ in range(snapshots):
            p = rng.uniform(size=rows)
            columns = {"y": rng.binomial(1, p), "p": p, "x": rng.normal(size=rows)}
            model.learn_many(columns | {"g": rng.integers(groups, size=rows)})
            began = time.process_time()
            result = model.snapshot()
            taken = time.process_time()
            page.publish(result)
        print(f"| `snapshot` | | {taken - began:.2f} |\n| `publish` | | {time.process_time() - taken:.2f} |")
        for path in ("/", "/overview", "/view?alone", "/status", "/metrics"):
            began = time.process_time()
            with opener.open(
                urllib.request.Request(page.url + path, headers={"Accept-Encoding": "gzip"})
            ) as r:
                print(f"| `{path}` | {len(r.read()) / 1000:,.1f} | {time.process_time() - began:.2f} |")
        began, report = time.process_time(), Path(folder) / "report.html"
        si.monitor.write_report(report, result, page.history)
        print(f"| The report | {report.stat().st_size / 1000:,.0f} | {time.process_time() - began:.2f} |")


if __name__ == "__main__":
    main()

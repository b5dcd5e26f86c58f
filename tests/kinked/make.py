"""The models in version-1.tar.xz. Release c51fa6b wrote them by running this file: never do so again."""

import json
from pathlib import Path

import numpy as np

import streaminfer as si

FOLDER = Path(__file__).with_name("version-1")
SAVED, ALL = 8_500, 20_000
OPTIONS = {
    "prox-newton": {},
    "half-life": {"half_life": 3000},
    "proxrm": {"method": "proxrm"},
    "proxpr": {"method": "proxpr"},
    **{name: {"method": name, "constraints": "a = b"} for name in ("stosqp", "merit-sqp", "decomposed-sqp")},
    **{name: {"method": name, "constraints": "a >= 0"} for name in ("dual-averaging", "riemannian")},
}
MODELS = {"quantile": si.QuantileRegression, "huber": si.HuberRegression}


def table(start, stop):
    a, b, noise = np.random.default_rng(0).standard_t(5, (3, ALL))[:, start:stop]
    return {"a": a, "b": b, "y": 1 + a + b + noise}


if __name__ == "__main__":
    results = {}
    for kind, make in MODELS.items():
        for name, options in OPTIONS.items():
            model = make("y ~ a + b", **options)
            model.learn_many(table(0, SAVED))
            model.save(FOLDER / f"{kind}-{name}.ckpt")
            snap = model.snapshot()
            results[f"{kind}-{name}"] = [snap.estimate.tolist(), snap.std_error.tolist()]
    (FOLDER / "saved.json").write_text(json.dumps(results, indent=1) + "\n")

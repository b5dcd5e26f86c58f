"""Simulated logs of a model `p` and its challenger `q`, and their metrics by scikit-learn and by DeLong."""

import numpy as np
from scipy.special import expit, logit
from scipy.stats import rankdata
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import streaminfer as si


def watched(rows, **settings):
    watch = si.ModelMonitor("y", "p", challenger="q", **settings)
    watch.learn_many(rows)
    return watch


def assert_agrees(snap, expected, within=0.05):
    """Every metric is `within` so many standard errors of its `expected` value."""
    assert snap.terms == tuple(expected)
    for term, value in expected.items():
        margin = np.nan_to_num(within * snap[term].std_error) + 1e-12
        np.testing.assert_allclose(snap[term].estimate, value, rtol=0, atol=margin, err_msg=term)


def classified(rng, rows, intercept=0.0):
    """`p` is a little too sure of itself, and `q` sees more of the signal. At -5.3, 1% are events."""
    seen, unseen, noise = rng.standard_normal((3, rows))
    odds = intercept + 1.1 * seen + 0.6 * unseen
    y = (rng.random(rows) < expit(odds)).astype(int)
    return {"y": y, "p": expit(intercept + 1.3 * seen), "q": expit(odds + 0.3 * noise)}


def regressed(rng, rows, skewed=False):
    seen, unseen, noise = rng.standard_normal((3, rows))
    if skewed:
        y = np.exp(0.5 * seen + 0.3 * unseen + 0.4 * noise)
        return {"y": y, "p": np.exp(0.5 * seen), "q": np.exp(0.5 * seen + 0.3 * unseen)}
    return {
        "y": 10 + 2 * seen + 0.5 * unseen + noise,
        "p": 10.2 + 2 * seen,
        "q": 10 + 2 * seen + 0.5 * unseen,
    }


def of_classifier(y, p, threshold=0.5, w=None):
    logits = logit(np.clip(p, np.finfo(float).eps, 1 - np.finfo(float).eps))
    line = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(logits[:, None], y, w)
    called = (p >= threshold).astype(int)
    return {
        "accuracy": metrics.accuracy_score(y, called, sample_weight=w),
        "precision": metrics.precision_score(y, called, sample_weight=w, zero_division=np.nan),
        "recall": metrics.recall_score(y, called, sample_weight=w),
        "log_loss": metrics.log_loss(y, p, sample_weight=w),
        "brier": metrics.brier_score_loss(y, p, sample_weight=w),
        "auc": metrics.roc_auc_score(y, p, sample_weight=w),
        "calibration_intercept": line.intercept_[0],
        "calibration_slope": line.coef_[0, 0],
    }


def of_regressor(y, p, w=None):
    return {
        "mae": metrics.mean_absolute_error(y, p, sample_weight=w),
        "rmse": metrics.root_mean_squared_error(y, p, sample_weight=w),
        "bias": np.average(p - y, weights=w),
        "r2": metrics.r2_score(y, p, sample_weight=w),
    }


def paired(measure, rows, **options):
    """The metrics of `p`, of `q`, and their differences, under the names that a monitor gives them."""
    first, second = (measure(rows["y"], rows[column], **options) for column in "pq")
    challenger = {f"{name}[q]": value for name, value in second.items()}
    return first | challenger | {f"{name}[q - p]": second[name] - first[name] for name in first}


def delong(rows):
    """The standard errors of both AUCs and of their difference, from the midranks of all rows."""
    events = rows["y"] == 1

    def placements(p):
        ranks = rankdata(p)
        return [(ranks[own] - rankdata(p[own])) / (~own).sum() for own in (events, ~events)]

    first, second = placements(rows["p"]), placements(rows["q"])
    parts = {
        "auc": first,
        "auc[q]": second,
        "auc[q - p]": [b - a for a, b in zip(first, second, strict=True)],
    }
    return {name: sum(own.var(ddof=1) / len(own) for own in both) ** 0.5 for name, both in parts.items()}


def with_late_labels(rng, rows, delay, lost=0.0):
    """A log in which each label has a row of its own, on average `delay` predictions after its prediction.

    One label in twenty comes that much earlier instead, and the share `lost` never comes.
    """
    count = len(rows["y"])
    ids, labelled = np.arange(count), np.flatnonzero(rng.random(count) >= lost)
    waits = rng.uniform(0, 2 * delay, len(labelled)) * np.where(rng.random(len(labelled)) < 0.05, -1, 1)
    order = np.argsort(np.append(ids, labelled + waits), kind="stable")
    log = {name: np.append(values, np.full(len(labelled), np.nan)) for name, values in rows.items()}
    log |= {"y": np.append(np.full(count, np.nan), rows["y"][labelled]), "id": np.append(ids, labelled)}
    return {name: values[order] for name, values in log.items()}

"""The experiments of Duchi and Ruan's section 6, and their recursions for many streams at once."""

import numpy as np

import streaminfer as si

DECAY = 0.75
ROOT = np.sqrt(0.5)
# Constraints, the data's coefficients, the solution, the tangent, and the least variance along it.
PROBLEMS = {
    "non-negative": ("x0 >= 0, x1 >= 0", [1, -1], [1, 0], [1, 0], 2.0),
    "ball": ("x0**2 + x1**2 <= 1", [1, 1], [ROOT, ROOT], [1, -1], 1 + (2**0.5 - 1) ** 2),
}


def draw(rng, truth, shape, correlation=0.0):
    x = rng.normal(size=(*shape, 2)) @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T
    return x, x @ truth + rng.normal(size=shape)


def fitted(problem, method, x, y):
    model = si.LinearRegression(method=method, intercept=False, constraints=PROBLEMS[problem][0])
    model.learn_many(x, y)
    return model.snapshot()


def _project(problem, points):
    if problem == "non-negative":
        return np.maximum(points, 0)
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)


def on_boundary(problem, points):
    return points[:, 1] == 0 if problem == "non-negative" else np.linalg.norm(points, axis=1) > 1 - 1e-12


def iterates(problem, method, rows):
    """The iterates of every stream after each row. `rows` gives `x` (streams by 2) and `y`."""
    z = point = held = 0.0
    for k, (x, y) in enumerate(rows, start=1):
        point = point + np.zeros_like(x)

        def pull(at, x=x, y=y, k=k):
            return k**-DECAY * x * ((x * at).sum(axis=1) - y)[:, None]

        if method == "projected SGD":
            point = _project(problem, point - pull(point))
        else:
            z = z + pull(_project(problem, np.zeros_like(x) - z))
            dual = _project(problem, -z)
            if method == "dual-averaging":
                point = dual
            else:
                # On the ball, with every row serving both iterates. The safeguard of line 6 is left out.
                active, step = on_boundary(problem, dual)[:, None], pull(point)
                moved = point - step + active * point * (point * step).sum(axis=1, keepdims=True)
                along = moved / np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1e-300)
                point = np.where(active == held, np.where(active, along, _project(problem, moved)), dual)
                held = active
        yield point

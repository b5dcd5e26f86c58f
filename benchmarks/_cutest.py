"""The small equality-constrained CUTEst problems, as fast functions.

They are the S2MPJ translations (Gratton and Toint) that ship in `optiprofiler`. Those interpret a problem's
structure at every call, which takes milliseconds. Here each is run once on symbols, differentiated by
SymPy, and checked against the original.
"""

import csv
import functools
import importlib
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import sympy

LARGEST = 20  # variables


@dataclass
class Problem:
    name: str
    start: np.ndarray
    gradient: object
    hessian: object
    values: object
    jacobian: object
    bend: object
    """The Hessian of `multipliers @ values`."""
    linear: bool

    def errors(self, x):
        """Feasibility and stationarity in the maximum norm, with least-squares multipliers."""
        with np.errstate(all="ignore"):
            gradient, jacobian, values = self.gradient(x), self.jacobian(x), self.values(x)
        if not np.isfinite(gradient.sum() + jacobian.sum() + values.sum()):
            return np.inf, np.inf
        multipliers = np.linalg.lstsq(jacobian.T, -gradient, rcond=None)[0]
        return np.abs(values).max(), np.abs(gradient + multipliers @ jacobian).max()


def _folder():
    return Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj"


def names():
    """Problems with an objective, equality constraints and nothing else, and at most `LARGEST` variables."""
    with open(_folder() / "probinfo_python.csv") as file:
        return [
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["mb"] == row["m_ub"] == row["isfeasibility"] == "0"
            and row["m_eq"] != "0"
            and int(row["dim"]) <= LARGEST
        ]


def _scalar(value):
    return np.asarray(value, dtype=object).flat[0]


def _trace(source, symbols):
    """The objective and the constraints of an S2MPJ problem, as expressions."""
    zeros = np.zeros
    functions = {"sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan, "exp": sympy.exp, "log": sympy.log}
    functions |= {"sqrt": sympy.sqrt, "sinh": sympy.sinh, "cosh": sympy.cosh, "arctan": sympy.atan}
    patches = {name: np.frompyfunc(function, 1, 1) for name, function in functions.items()}
    x = np.array(symbols, dtype=object)[:, None]
    if hasattr(source, "H"):
        source.H = source.H.toarray()
    with (
        mock.patch.multiple(
            np, zeros=lambda shape, dtype=object, **more: zeros(shape, dtype, **more), **patches
        ),
        mock.patch.object(sys.modules["s2mpjlib"], "to_scalar", _scalar),
        mock.patch.object(sys.modules[type(source).__module__], "to_scalar", _scalar),
    ):
        return sympy.sympify(source.fx(x)), sympy.Matrix(source.cx(x).ravel())


@functools.cache
def load(name):
    for path in map(str, (_folder() / "src", _folder() / "src" / "python_problems")):
        if path not in sys.path:
            sys.path.append(path)
    make = getattr(importlib.import_module(name), name)
    source = make()
    start = source.x0.ravel().astype(float)
    x = sympy.symbols(f"x:{len(start)}", real=True)
    objective, values = _trace(make(), x)
    values -= sympy.Matrix(source.clower.ravel())
    multipliers = sympy.symbols(f"y:{len(values)}", real=True)
    gradient, jacobian = sympy.Matrix([objective]).jacobian(x), values.jacobian(x)
    bend = (sympy.Matrix([multipliers]) * jacobian).jacobian(x)

    def compiled(matrix, *arguments, flat=False):
        matrix = matrix.replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
        function = sympy.lambdify(arguments, list(matrix), "numpy", cse=True)
        shape = (len(matrix),) if flat else matrix.shape

        def evaluate(x, *more):
            """`x` is a point, or has a column for each of several points."""
            entries = function(x, *more)
            if x.ndim > 1:
                entries = [entry + 0 * x[0] for entry in entries]
            return np.array(entries, dtype=float).reshape(*shape, *x.shape[1:])

        return evaluate

    problem = Problem(
        name,
        start,
        compiled(gradient, x, flat=True),
        compiled(gradient.jacobian(x), x),
        compiled(values, x, flat=True),
        compiled(jacobian, x),
        compiled(bend, x, multipliers),
        linear=not jacobian.free_symbols,
    )
    point = start + np.linspace(0.01, 0.02, len(start))
    np.testing.assert_allclose(
        problem.values(point), (source.cx(point) - source.clower).ravel(), rtol=1e-9, atol=1e-9
    )
    np.testing.assert_allclose(float(objective.subs(zip(x, point, strict=True))), source.fx(point), rtol=1e-9)
    return problem

"""The methods' recursions in C do what their definitions in Python do, and refuse arrays that do not fit."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

import streaminfer as si
from streaminfer._block import Block
from streaminfer._loops import _twins
from streaminfer.constraints._bound import Bound, Group
from streaminfer.families._cloglog import CLogLog
from streaminfer.families._linear import Linear
from streaminfer.families._logistic import Logistic
from streaminfer.families._probit import Probit
from streaminfer.families._registry import FAMILIES
from streaminfer.methods._base import Problem, Setup
from streaminfer.methods._proximal._proxrm import update_rows
from streaminfer.methods._proximal._tracker import ImplicitWalker
from streaminfer.methods._sqp._published_rows import PublishedOnRows
from streaminfer.methods._sqp._sketch import kaczmarz

compiled = pytest.importorskip("streaminfer._loops._compiled", reason="installed without a C compiler")

LOSSES = [kind() for name, kind in FAMILIES.items() if name != "multinomial"]
LOSSES += [Probit(), CLogLog(), CLogLog().mirrored()]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)
SEEDS = range(12)


def swept(loop, loss, x, directions, y, offsets, sizes):
    theta, total, per_row = np.zeros(x.shape[1]), np.zeros(x.shape[1]), np.empty((5, len(x)))
    loop(loss, x, directions, y, offsets, sizes, theta, total, per_row)
    return theta, total, per_row


def random_rows(loss, rng, count, width):
    """Rows with some zeros, in either memory order or as every other column of an array."""
    x = rng.normal(size=(count, 2 * width)) * (rng.random((count, 2 * width)) < 0.8)
    x = [x[:, :width].copy(), np.asfortranarray(x[:, :width]), x[::-1, ::2]][rng.integers(3)]
    weights = rng.uniform(0.5, 2.0, count) * (rng.random(count) < 0.9)
    return Block(x, loss.simulate(0.3 * x[:, 0], rng), weights, rng.normal(scale=0.1, size=count))


def assert_close(found, expected, tolerance=1e-9):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(
            ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max(initial=1e-9)
        )


@every_loss
def test_a_built_in_loss_has_a_twin_that_agrees_far_into_the_tails(loss):
    sizes = np.array([0, 1e-9, 0.3, 2, 5.69, 5.71, 7, 29.9, 30.1, 119, 121, 299, 301, 1e4, 1e40])
    eta = np.tile(np.r_[sizes, -sizes], 8)
    y, x = loss.simulate(np.zeros(len(eta)), np.random.default_rng(0)), np.zeros((len(eta), 1))
    row_loss = loss.at(0.7).for_rows
    per_row = swept(compiled.update_rows, row_loss._replace(scalar=None), x, x, y, eta, 0 * eta)[2]
    expected = [row_loss.derivatives(*pair) for pair in zip(eta.tolist(), y.tolist(), strict=True)]
    np.testing.assert_allclose(per_row[1:3].T, expected, rtol=1e-11)


@every_loss
def test_the_implicit_steps_agree(loss):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        rows = random_rows(loss, rng, rng.integers(0, 100), width := rng.integers(1, 14))
        root = rng.normal(size=(width, width))
        directions = rows.x @ root @ root.T / width if seed % 2 else rows.x
        sizes = 10 ** rng.uniform(-3, 3) * rows.weight / np.arange(1, len(rows) + 1)
        arguments = loss.for_rows, rows.x, directions, rows.y, rows.offset, sizes
        assert_close(
            swept(compiled.update_rows, *arguments), swept(update_rows.__wrapped__, *arguments), 1e-7
        )


@every_loss
def test_the_walkers_agree(loss):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        lead, width = seed % 2, rng.integers(1, 10)
        rows, root = random_rows(loss, rng, 30, width), rng.normal(size=(width, width))
        metric = root @ root.T / width if seed % 3 else None
        shared = loss.for_rows, lead, rng.normal(size=width), metric, rng.uniform(0, 0.5, 25), np.zeros(width)
        traces = []
        for kind in (compiled.ImplicitWalker, ImplicitWalker.__wrapped__):
            walker = kind(*shared, np.zeros(width), np.ones(width) if seed % 4 else None, 3, seed > 5)
            each = zip(rows.x, rows.y.tolist(), rows.weight.tolist(), rows.offset.tolist(), strict=True)
            trace = [
                (walker.add(x.tobytes(), 8 * lead, *rest), walker.at(x.tobytes(), 8 * lead))
                for x, *rest in each
            ]
            traces.append((*zip(*trace, strict=True), walker.theta))
        assert traces[0][0] == traces[1][0] == (True,) * 25 + (False,) * 5
        assert_close(traces[0][1:], traces[1][1:], 1e-7)


def test_the_sketches_agree():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        size = rng.integers(1, 12)
        system = rng.normal(size=(size, size)) * (rng.random((size, 1)) < 0.8)
        arguments = system, rng.normal(size=size), int(rng.integers(60)), int(rng.integers(1, 2**31 - 1))
        ours, theirs = np.zeros(size), np.zeros(size)
        assert compiled.kaczmarz(*arguments, ours) == kaczmarz.__wrapped__(*arguments, theirs)
        assert_close([ours], [theirs])


def published_problem(loss, rng, width, count):
    """With `count` linear constraints, of which a third repeats the first."""
    matrix, offset = rng.normal(size=(count, width)), rng.normal(scale=0.1, size=count)
    matrix[2:], offset[2:] = 2 * matrix[:1], 2 * offset[:1]
    bound = Bound([Group([""] * count, [True] * count, (matrix, offset))], np.eye(width)) if count else None
    return Problem(Setup(loss, equalities=bool(count)), width, np.eye(width), None, bound)


@pytest.mark.parametrize("seed", range(16))
def test_stosqps_published_steps_agree(seed, monkeypatch):
    """With and without constraints and sketches, with no free direction, and with a column of zeros."""
    rng, loss = np.random.default_rng(seed), Logistic() if seed % 5 == 4 else Linear()
    problem = published_problem(loss, rng, width := [2, 3, 6, 9][seed // 4], seed % 4)
    rows = random_rows(loss, rng, 150, width)
    rows.x[:, -1] *= seed % 7 != 0
    sketches, adaptivity = None if seed % 3 else 25, 2.0 if seed % 2 else None
    method = si.methods.StoSQP(0.05, 0.6, sketch_steps=sketches, adaptivity=adaptivity, safeguards=False)
    algorithm, results = PublishedOnRows(method), []
    for module in (compiled, None):
        monkeypatch.setattr(_twins, "_MODULE", module)
        sums, path = algorithm.init(problem)
        for piece in (rows[:37], rows[37:]):
            path = algorithm._advance(sums, path, piece, problem)
        last, epochs = path.iterate, [part for sums in path.epochs for part in dataclasses.astuple(sums)]
        results.append(
            [last.theta, last.hessian, last.multipliers, last.sketch_error, path.previous, *epochs]
        )
        results.append((path.n, last.draw, last.clock))
    assert results[1] == results[3]
    assert_close(results[0], results[2], 1e-7)


@dataclasses.dataclass(frozen=True)
class Doubled(Logistic):
    @staticmethod
    def scalar(eta, y, shape, scale):
        if y == 7:
            raise ArithmeticError("seven")
        return tuple(2 * value for value in Logistic.scalar(eta, y, shape, scale))


def test_any_other_loss_is_called_in_python_and_its_error_passed_on():
    rows, sizes = random_rows(Logistic(), np.random.default_rng(0), 50, 3), np.full(50, 0.2)
    shared = rows.x, rows.x, rows.y, rows.offset
    expected = swept(compiled.update_rows, Logistic().for_rows, *shared, 2 * sizes)
    assert_close(swept(compiled.update_rows, Doubled().for_rows, *shared, sizes)[:2], expected[:2])
    rows.y[20] = 7
    with pytest.raises(ArithmeticError, match="seven"):
        swept(compiled.update_rows, Doubled().for_rows, *shared, sizes)


def misfits(array):
    """Arrays that must not be taken for `array`."""
    shifted = np.frombuffer(bytearray(array.nbytes + 1), offset=1).reshape(array.shape)
    return array[:-1], array.astype(np.float32), array[None], shifted, array.tolist()


def assert_each_array_is_checked(function, arguments):
    function(*arguments)
    for k, array in enumerate(arguments):
        for wrong in misfits(array) if isinstance(array, np.ndarray) else ():
            with pytest.raises((TypeError, ValueError)):
                function(*arguments[:k], wrong, *arguments[k + 1 :])


def test_arrays_that_do_not_fit_are_refused():
    loss, x, square, (rows, columns) = Linear().for_rows, np.ones((4, 3)), np.eye(3), (np.ones(4), np.ones(3))
    sweep = loss, x, x.copy(), rows, rows, rows, columns.copy(), columns.copy(), np.empty((5, 4))
    assert_each_array_is_checked(compiled.update_rows, sweep)
    assert_each_array_is_checked(compiled.kaczmarz, (square, columns, 5, 1, columns.copy()))

    def implicit(origin, metric, *rest):
        return compiled.ImplicitWalker(loss, 1, origin, metric, rows, *rest, 1, False)

    def kkt(*arrays):
        return compiled.KKTWalker(loss, (1, 0.6, 0, 0, 0, 0.1), (*arrays[:3], square[1:]), arrays[3:])

    walking = columns, square, 0 * columns, columns.copy(), columns.copy()
    stepping = square[:1], np.ones(1), square[:1], columns.copy(), np.ones(1), square.copy(), np.ones(4)
    assert_each_array_is_checked(implicit, walking)
    assert_each_array_is_checked(kkt, stepping)
    assert_each_array_is_checked(kkt(*stepping).run, (x, rows, rows, rows, x.copy(), np.empty((2, 4))))
    follower = kkt(*stepping)
    follower.follow(1, columns, columns.copy(), 0, True)
    for walker in (implicit(*walking), follower):
        for start in (-8, 1, 2**62):
            with pytest.raises(ValueError, match="data end"):
                walker.add(bytes(16), start, 0.0, 1.0, 0.0)
    with pytest.raises(ValueError, match="draw"):
        compiled.kaczmarz(square, columns, 5, -1, columns.copy())


@pytest.mark.parametrize("method", ["proxpr", "stosqp", si.methods.StoSQP(sketch_steps=9, safeguards=False)])
def test_without_the_module_results_are_the_same(method, monkeypatch):
    rng, results = np.random.default_rng(0), []
    x = rng.normal(size=(4100 if method == "proxpr" else 1100, 2))
    y = x @ [0.3, 0.7] + rng.normal(size=len(x))
    for module in (compiled, None):
        monkeypatch.setattr(_twins, "_MODULE", module)
        model = si.LinearRegression(method=method, constraints=None if method == "proxpr" else "x0 + x1 = 1")
        model.learn_many(x[:-20], y[:-20])
        for (first, second), target in zip(x[-20:], y[-20:], strict=True):
            prediction = model.predict_one(row := {"x0": first, "x1": second})
            model.learn_one(row, target)
        snapshot = model.snapshot()
        results.append((prediction, snapshot.estimate, snapshot.std_error))
    assert_close(*results)


def test_without_the_module_it_is_said_once_that_it_is_slower():
    script = """
import sys
sys.modules["streaminfer._loops._compiled"] = None
import streaminfer as si
for _ in range(2):
    model = si.LinearRegression()
    model.learn_one({"x": 1.0}, 2.0)
    print(round(model.predict_one({"x": 1.0})))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr.count("slower")) == (["2", "2"], 1)

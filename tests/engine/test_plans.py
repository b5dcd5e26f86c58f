"""A plan in C, the same in Python, and the full reader agree: on random formulas, and on awkward values."""

import collections
import datetime as dt
import enum
import math
import pickle
import random
import sys
import uuid
import zoneinfo
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from streaminfer._loops import _twins
from streaminfer._loops._reader import Plan, RowReader, Step
from streaminfer.estimators import _core
from streaminfer.features._arithmetic import COMPARISONS, FUNCTIONS
from streaminfer.features._packed import row_format
from streaminfer.features._parts import for_predictions
from streaminfer.features._plans import plan_to_learn, plan_to_predict
from streaminfer.features._row_reader import read_point, read_row
from streaminfer.features._table_reader import read_table

READERS = [RowReader.__wrapped__, *filter(None, [_twins.in_c("RowReader")])]
OPERATORS = [*COMPARISONS, *"+-*/%&|", "//", "**"]


class Text(str):
    pass


class Shouted(str):
    def __str__(self):
        return self.upper()


class Doubled(float):
    def __float__(self):
        return 2 * self.real


class Size(enum.IntEnum):
    ONE = 1


DAY = dt.datetime(2024, 2, 29, 12, 30, 1, 250)
AWKWARD = [
    *(None, math.nan, np.float32("nan"), np.float64("nan"), Decimal("NaN"), np.datetime64("NaT"), pd.NaT),
    *(pd.NA, math.inf, -math.inf, 1e50, -1e60, 1e21, -0.0, 5e-324, -1, 0, 1, 2, 1.0, 2.0, 0.1, True, False),
    *(2**53 - 1, 2**53 + 1, 10**18 - 1, 10**18, 2**64 + 1, 10**400, np.uint64(2**63 + 1), np.int64(2**60)),
    *(np.float32(0.1), np.float16(2), np.float64(1), np.longdouble(2), np.int8(1), np.True_, np.False_),
    *(Decimal("0.1"), Decimal(2), Decimal(2**53 + 1), Decimal("Infinity"), Fraction(1, 2), Doubled(0.5)),
    *("p", "new", "", "1", "01", "2.0", "1e+05", "-3", "True", "é", "\ud800", Text("p"), Shouted("p")),
    *(np.str_("q"), Size.ONE, b"p", [], {"inner": 1}, {}, 1j, np.complex128(1), np.array(1.0), np.ones(2)),
    *(DAY, DAY.date(), dt.timedelta(1), np.datetime64("2024-03-01"), np.timedelta64(1, "h"), dt.time(1)),
    *(pd.Timestamp(DAY), DAY.replace(year=9004), "2024-03-01", "2024-13-01", "2024/03/01 10:00", 1.7e12),
    *("2024-03-01 10:00 UTC", uuid.UUID(int=1)),
]


def expression(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "n", "`u.v`", "a", "2", "0.1"])
    if rng.random() < 0.5:
        return (
            f"({expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, rng.randrange(depth))})"
        )
    name = rng.choice(list(FUNCTIONS))
    return f"{name}({', '.join(expression(rng, rng.randrange(depth)) for _ in range(FUNCTIONS[name][1]))})"


def random_model(rng):
    kind, targets = rng.choice(
        [
            (si.LinearRegression, ["y", "log1p(y)", ""]),
            (si.PoissonRegression, ["y", "I(y - 1 + a)"]),
            (si.LogisticRegression, ["I(y > 1)", "flag", "word", ""]),
            (si.MultinomialRegression, ["y", "floor(y / 2)", "word"]),
        ]
    )
    plain = ["a", "n", "g", "flag", "C(n)", "C(g)", "a:g", "day", "C(day)", "`u.v`", "`7`", "bs(b, df=4)"]
    terms = [*rng.sample(plain, 2), *(f"I(b + {expression(rng, rng.randrange(4))})" for _ in range(2))]
    terms = terms[: rng.randrange(1, 5)] + ["offset(log(b))"] * (rng.random() < 0.3)
    parts = rng.choice(["", "", " | user", " | `u.v` ~ log(w) + word"]) * (kind is si.LinearRegression)
    target = rng.choice(targets)
    formula = f"{target}{' ~ ' * bool(target)}{' + '.join(terms)}{parts}" if rng.random() < 0.8 else None
    roles = {"weights": "w", "cluster": "user", "time": "ts", "missing": "raise"}
    return kind(formula, **{name: value for name, value in roles.items() if rng.random() < 0.3})


def ordinary_row(rng, model):
    """A row and its target."""
    row = {"a": rng.uniform(1, 3), "b": rng.uniform(1, 3), "n": rng.randrange(1, 3), "g": rng.choice("pq")}
    row |= {"flag": rng.random() < 0.5, "day": dt.date(2024, 3, rng.randrange(1, 3)), "w": rng.uniform(1, 2)}
    row |= {"u.v": rng.random(), "7": rng.random(), "word": rng.choice(["no", "yes"]), "ts": 1.7e9, "user": 5}
    y = rng.randrange(3)
    return (row | {"y": y}, None) if "~" in (model.formula or "").split("|")[0] else (row, y % 2)


def awkward_call(rng, model):
    row, y = ordinary_row(rng, model)
    arguments, read = [y, 1.0, 0.25], [*(model._core.needs.columns or row), "extra"]
    for _ in range(rng.randrange(3)):
        change = rng.random()
        if change < 0.7:
            row[rng.choice(read)] = rng.choice(AWKWARD)
        elif change < 0.85:
            row.pop(rng.choice(read), None)
        else:
            arguments[rng.randrange(3)] = rng.choice(AWKWARD)
    shapes = [
        lambda: dict(rng.sample(list(row.items()), len(row))),
        lambda: {7 if key == "7" else key: value for key, value in row.items()},
        lambda: {Text(key): value for key, value in row.items()},
        lambda: {"u": {"v": row.pop("u.v", None)}} | row,
        lambda: collections.OrderedDict(row),
        lambda: row | {7: 0.5},
    ]
    return rng.choice(shapes)() if rng.random() < 0.3 else row, *arguments


def in_full(read, *arguments):
    """What the full reader gives, as a plan must: False for a gap, and None for an error."""
    try:
        return read(*arguments) or False
    except (si.StreamInferError, ValueError, TypeError, ArithmeticError):
        return None


def trained(rng):
    while True:
        try:
            model = random_model(rng)
            for _ in range(12):
                model.learn_one(*ordinary_row(rng, model))
            return model
        except si.StreamInferError:  # Such as the logarithm of a negative number.
            continue


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("seed", range(40))
def test_plans_read_as_the_full_reader_does(seed):
    model = trained(rng := random.Random(seed))
    schema, variables = model._core.schema, model._core.state.variables
    learners = [kind(plan_to_learn(schema, variables)).read for kind in READERS]
    predictors = [kind(plan_to_predict(for_predictions(schema), variables)).read for kind in READERS]
    for _ in range(150):
        x, y, w, offset = call = awkward_call(rng, model)
        if row := in_full(read_row, schema, variables, 12, *call):
            values = *row.numbers, *row.codes, row.y, row.weight, row.offset, *row.others
            row = row_format(schema, variables).pack(*values) if row.variables is variables else None
        if point := in_full(read_point, for_predictions(schema), variables, x, offset):
            point = np.array([*point.numbers, *point.codes, point.offset]).tobytes()
        for readers, expected in ((learners, row), (predictors, point)):
            for found in (read(x, y, w, offset) for read in readers):
                # Only a gap, an integer too long for a float, or a date may be passed on needlessly.
                excused = expected is False or any(map(is_excused, [*x.values(), y, w, offset]))
                assert found == expected or (found is None and excused), (model, call)


def is_excused(value):
    if isinstance(value, dict):
        return any(map(is_excused, value.values()))
    if isinstance(value, dt.date | dt.timedelta | np.datetime64 | np.timedelta64):
        return type(value) is not dt.date or value.month != 3
    return isinstance(value, int | np.integer | Decimal) and value == value and abs(value) >= 2**53


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("name", [*FUNCTIONS, *OPERATORS])
def test_arithmetic_gives_the_very_digits_of_a_table(name, kind):
    term = f"{name}({', '.join('abc'[: FUNCTIONS[name][1]])})" if name in FUNCTIONS else f"I(a {name} b)"
    model = si.LinearRegression(f"y ~ {term}")
    columns = np.random.default_rng(0).lognormal(size=(4, 300))
    columns[:, 200:] = columns[:, 200:].round() + 3
    table = pd.DataFrame(dict(zip("abcy", columns, strict=True)))
    variables, rows, _, _ = read_table(model._core.schema, model._core.state.variables, 0, table, *[None] * 3)
    read = kind(plan_to_learn(model._core.schema, variables)).read
    found = [np.frombuffer(read(row, None, 1.0, 0.0))[0] for row in table.to_dict("records")]
    assert found == rows.numbers[0].tolist()


@pytest.mark.parametrize("kind", READERS)
def test_ids_and_times_are_those_of_the_full_reader(kind):
    rng, model = random.Random(0), si.LinearRegression("y ~ 1", cluster="user", time="ts")
    model.learn_one({"y": 1, "user": 1, "ts": 1})
    schema, variables = model._core.schema, model._core.state.variables
    read = kind(plan_to_learn(schema, variables)).read
    zones = [None, dt.UTC, dt.timezone(dt.timedelta(hours=-3.5)), zoneinfo.ZoneInfo("Europe/Paris")]
    for _ in range(2000):
        moment = (DAY + dt.timedelta(seconds=rng.uniform(-1e10, 1e10))).replace(tzinfo=rng.choice(zones))
        count = rng.randrange(10 ** rng.randrange(1, 21))
        times = [
            moment,
            moment.isoformat(),
            f"{moment:%Y-%m-%d %H:%M:%S}Z",
            str(moment.date()),
            count,
            -1.0 * count,
        ]
        text = "".join(rng.choices("0012-.e+u", k=rng.randrange(1, 20)))
        ids = [count, str(count), float(count), np.int64(count % 2**63), f"{count}.0", text, *times[:4]]
        row = {"y": 1, "ts": rng.choice(times), "user": rng.choice(ids)}
        full = in_full(read_row, schema, variables, 1, row, None, 1.0, 0.0)
        assert read(row, None, 1.0, 0.0) == (
            full and row_format(schema, variables).pack(1, 1, 0, *full.others)
        )


@pytest.mark.parametrize("formula", [None, "y ~ log(a) * g + I(n > 1) + C(n) + offset(b)"])
def test_only_what_is_new_meets_the_full_reader(formula, monkeypatch):
    rng = random.Random(0)
    one, many = (si.PoissonRegression(formula, weights="w", cluster="user", time="ts") for _ in range(2))
    rows = [ordinary_row(rng, one)[0] | {"user": f"u{k % 50}", "n": np.int32(k % 3)} for k in range(600)]
    targets = [rng.randrange(4) for _ in rows]
    for row in rows[5::7]:
        row["a"] = rng.choice([None, math.nan])
    for row, y in zip(rows, targets, strict=True):
        if row is rows[30]:
            monkeypatch.setattr(_core, "read_row", None)
            monkeypatch.setattr(_core, "read_point", None)
        assert math.isnan(one.predict_one(row)) == pd.isna(row["a"])
        one.learn_one(row, y)
    many.learn_many(pd.DataFrame(rows), targets)
    for model in (one, pickle.loads(pickle.dumps(one))):
        ours, theirs = model.snapshot(), many.snapshot()
        assert (model.skipped, ours.skipped, ours.n, ours.warnings) == (85, 85, 515, theirs.warnings)
        np.testing.assert_allclose(
            [ours.estimate, ours.std_error], [theirs.estimate, theirs.std_error], rtol=1e-7
        )


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("width", [3, 300])
def test_a_value_may_empty_its_row_and_call_the_reader_again(kind, width):
    model = si.LinearRegression()
    model.learn_one(dict.fromkeys(range(width), 1.0), 1.0)
    read = kind(plan_to_learn(model._core.schema, model._core.state.variables)).read

    class Meddler:
        def __float__(self):
            row.clear()
            assert read({str(k): -1.0 for k in range(width)}, 0.0, 1.0, 0.0)
            return 0.5

    class Interrupter:
        def __float__(self):
            raise KeyboardInterrupt

    row = {k: k + 0.5 for k in range(width)} | {0: Meddler()}
    assert np.frombuffer(read(row, 2, 3, 4)).tolist() == [*np.arange(width) + 0.5, 2, 3, 4]
    kept = Decimal(1)
    references = sys.getrefcount(kept)
    with pytest.raises(KeyboardInterrupt):
        read({0: kept, 1: Interrupter(), 2: kept}, 2, 3, 4)
    for other in (1.0, None, "text", {"inner": 1}):
        read({0: kept, 1: other}, kept, 3, 4)
    assert sys.getrefcount(kept) == references


@pytest.mark.parametrize(
    "step", [Step("+", abs, 2), Step("number", abs, 4), Step("number", abs, -1), Step("level", abs, 0), ()]
)
def test_c_refuses_a_plan_that_would_read_outside_its_row(step):
    if len(READERS) < 2:
        pytest.skip("installed without a C compiler")
    with pytest.raises((ValueError, TypeError)):
        READERS[1](Plan(("a",), (step,), dict))

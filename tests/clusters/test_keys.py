"""Ids as keys, and the table of sums by key."""

import datetime as dt
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from streaminfer._block import dense
from streaminfer._keyed import _sums
from streaminfer._keyed._keys import combined, mixed
from streaminfer._keyed._sums import KeyedSums
from streaminfer.features._id_values import key_of
from streaminfer.features._ids import keys_of

NOON = dt.datetime(2024, 3, 1, 12)
SPELLINGS = [
    [7, 7.0, "7", "7.0", np.int8(7), np.float32(7), Decimal("7.00")],
    ["007"],
    ["07.0"],
    [100_000, "1e+05", "1.0E+05", "100000.0"],
    ["1e5"],
    [0, "0", -0.0],
    [-7, "-7", -7.0, "-7.0"],
    [2.5, "2.5", Decimal("2.50")],
    [2**53 + 1, str(2**53 + 1)],
    [2**53 + 2],
    [2**63 + 5, str(2**63 + 5), np.uint64(2**63 + 5)],
    [10**30 + 1, str(10**30 + 1), Decimal(10**30 + 1)],
    [True, "True"],
    [""],
    ["a"],
    ["a\0"],
    ["é" * 9],
    ["x" * 300],
    ["2024-13-45"],
    [uuid.UUID(int=5), str(uuid.UUID(int=5))],
    [dt.date(2024, 3, 1), "2024-03-01", np.datetime64("2024-03-01"), pd.Timestamp("2024-03-01")],
    [NOON, "2024-03-01 12:00:00", "2024-03-01T13:00+01:00", pd.Timestamp(NOON, tz="UTC")],
    [pd.Timestamp(NOON) + pd.Timedelta(1), "2024-03-01 12:00:00.000000001"],
    [dt.date(1500, 1, 1), "1500-01-01", np.datetime64("1500-01-01")],
]


def test_an_id_has_one_key_however_it_is_written():
    keys = [{key_of(value) for value in same} for same in SPELLINGS]
    assert all(len(same) == 1 for same in keys)
    assert len(set.union(*keys)) == len(SPELLINGS)


def test_keys_are_part_of_the_checkpoint_format():
    # The first output of SplitMix64 from the seed 0.
    assert key_of(0) % 2**64 == 0xE220A8397B1DCDAF


@pytest.mark.parametrize(
    "values",
    [
        [value for same in SPELLINGS for value in same if isinstance(value, str)],
        [3, 0, 2**53 + 1],
        [3, -3, 2**62],
        [3.0, 4.0],
        [3.0, 2.5, -1.0],
        [dt.date(2024, 3, 1), dt.date(1500, 1, 1)],
        [NOON, dt.datetime(1969, 1, 1, 1, 1, 1, 5)],
        [True, False],
    ],
)
def test_a_column_has_the_keys_of_its_values(values):
    values = [None, *values, None, *values]
    arrow = pa.array([values[1], *values])[1:]
    columns = [values, arrow, arrow.dictionary_encode(), pa.chunked_array([arrow[:2], arrow[2:]])]
    columns += [
        pl.Series(values),
        pd.Series(values, dtype=object),
        pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
    ]
    for column in columns:
        keys, gaps, faults = keys_of(column)
        assert (gaps.tolist(), faults) == ([value is None for value in values], {})
        assert keys[~gaps].tolist() == [key_of(value) for value in values if value is not None]


def test_text_printed_from_a_float_that_lost_digits_is_a_fault():
    _, gaps, faults = keys_of(pa.array([None, "7.0", "a", "1.15292E+18", "1.152921504606847e+18"]))
    assert (gaps.sum(), list(faults)) == (1, [3, 4])
    assert "too large to have kept its last digits" in faults[3]


def test_mixed_columns_and_long_integers_keep_their_digits():
    for values in ([10**30, 10**30 + 1], [2**53 + 1, 1.0, "a"], [dt.date(2024, 3, 1), NOON]):
        assert keys_of(values)[0].tolist() == [key_of(value) for value in values]


@pytest.mark.parametrize(
    "column", [np.array([1.0, 2.0**53]), np.float32([1, 2**24]), [1, [2]], [1.0, np.inf]]
)
def test_what_cannot_be_an_id_is_a_fault(column):
    assert list(keys_of(column)[2]) == [1]


def test_a_pair_of_keys_is_ordered():
    a, b = keys_of([1, 2, 1, 2])[0], keys_of([1, 1, 2, 2])[0]
    assert len(set(combined(a, b))) == 4


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_sums_by_key_are_right_in_every_version_of_the_table(kind, monkeypatch):
    monkeypatch.setattr(_sums, "_PAGE_BYTES", 8000)
    rng = np.random.default_rng(0)
    keys = mixed(np.arange(2000, dtype=np.uint64)).view(np.int64)
    versions = [(KeyedSums(), np.zeros((2000, 4)))]
    for step in range(80):
        table, expected = versions[-1]
        ids, values = rng.integers(2000, size=100), rng.integers(1, 9, (100, 3 + (step > 40))).astype(float)
        expected = expected.copy()
        np.add.at(expected[:, : values.shape[1]], ids, values)
        versions.append((table.add(keys[ids], kind(values)), expected))
    (early, few), (last, many) = versions[30], versions[-1]
    assert len(last.pages) > 5
    assert last.most < 1.5 * 2000
    versions += [(early.merge(last), few + many), (pickle.loads(pickle.dumps(last)), many)]
    versions += [
        (last.map(lambda sums: 2 * sums), 2 * many),
        (last.where(lambda k: k > 0), many * (keys > 0)[:, None]),
    ]
    order = np.argsort(keys)
    for table, expected in versions[1::5] + versions[-4:]:
        found, sums = table.whole()
        seen = order[expected[order].any(axis=1)]
        np.testing.assert_array_equal(found, keys[seen])
        np.testing.assert_array_equal(table.keys(), found)
        np.testing.assert_array_equal(dense(sums), expected[seen, : sums.shape[1]])

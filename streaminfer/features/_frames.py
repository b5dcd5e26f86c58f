"""The edge: columns out of any kind of table, and results back into the same kind."""

from __future__ import annotations

import functools
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.features._series import Series, floats, is_from, read_series, to_arrow
from streaminfer.features._values import is_missing
from streaminfer_connectors._values._python import flat_row, without_null_parents


@dataclass(frozen=True)
class Frame:
    """A table whose columns are converted when asked for. `matrix` is all of it, if it is numeric."""

    names: list[str]
    length: int
    fetch: Callable[[int], Any]
    matrix: Array | None = None
    index: Any = None
    """The pandas index, if there is one."""
    loose: bool = False
    """Whether each column has an index of its own."""
    nested: Sequence[int] = ()
    """The columns that may be structs or hold dicts."""

    def aligned(self, column: Any) -> bool:
        """False if pandas would pair the column's values with other rows than their positions do."""
        index = _index(column)
        return index is None or self.index is None or index is self.index or bool(index.equals(self.index))

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def column(self, name: str) -> Series:
        series = read_series(self.fetch(self.places[name]), name)
        if len(series.values) != self.length:
            raise DataError(f"Column {name!r} has {len(series.values):,} values, not {self.length:,}")
        return series


def _index(column: Any) -> Any:
    return column.index if is_from(column, "pandas", "Series", "DataFrame") else None


def read_frame(table: Any) -> Frame:
    frame = _open(table)
    if len(frame.places) < len(frame.names):
        raise DataError(f"Two columns are named {Counter(frame.names).most_common(1)[0][0]!r}")
    return _with_fields(frame) if frame.nested else frame


def _with_fields(frame: Frame) -> Frame:
    """`frame` with the fields of its structs and dicts in their place, as `outer.inner`."""
    opened = {place: _fields(frame.fetch(place), frame.names[place]) for place in frame.nested}
    if not any(opened.values()):
        return frame
    getters: dict[str, Callable[[], Any]] = {}
    for place, name in enumerate(frame.names):
        if fields := opened.get(place):
            getters |= {key: functools.partial(fields.get, key) for key in fields if key not in frame.places}
        else:
            getters[name] = functools.partial(frame.fetch, place)
    listed = list(getters.values())
    return replace(frame, names=list(getters), fetch=lambda place: listed[place](), nested=())


def _fields(column: Any, name: str) -> dict[str, Any]:
    """Nothing if the column is not nested."""
    kind = (
        column.type
        if hasattr(column, "null_count") and hasattr(column, "type")
        else getattr(column, "dtype", "")
    )
    if not isinstance(kind, np.dtype) and str(kind)[:6].lower() == "struct":
        import pyarrow as pa

        from streaminfer_connectors._values._structs import flat

        array = to_arrow(column) if hasattr(column, "to_arrow") else column
        table = flat(pa.table({name: array}))
        return dict(zip(table.column_names, table.columns, strict=True))
    holds_objects = isinstance(column, list | tuple) or (isinstance(kind, np.dtype) and kind.kind == "O")
    if not holds_objects or type(next((v for v in column if not is_missing(v)), None)) is not dict:
        return {}
    rows = [{} if is_missing(value) else flat_row({name: value}) for value in column]
    opened = without_null_parents(rows, dict.fromkeys(key for row in rows for key in row))
    return {key: [row.get(key) for row in opened] for key in dict.fromkeys(k for row in opened for k in row)}


def _open(table: Any) -> Frame:
    if is_from(table, "pyarrow", "Table", "RecordBatch"):
        return Frame(
            table.schema.names,
            table.num_rows,
            table.column,
            nested=[i for i, kind in enumerate(table.schema.types) if kind.num_fields],
        )
    if is_from(table, "pandas", "DataFrame"):
        keys = list(table.columns)
        dtypes = list(table.dtypes)
        all_floats = len(keys) > 0 and all(dtype == np.float64 for dtype in dtypes)
        nested = [] if all_floats else [i for i, dtype in enumerate(dtypes) if _may_nest(dtype)]
        # Taking one column costs pandas as much as taking them all, if they are stored together.
        matrix = table.to_numpy() if all_floats and len(table) < 100_000 else None
        return Frame(
            [str(key) for key in keys],
            len(table),
            lambda i: table[keys[i]],
            matrix,
            table.index,
            nested=nested,
        )
    if isinstance(table, Mapping):
        columns = list(table.values())
        if not all(hasattr(column, "__len__") and not isinstance(column, str) for column in columns):
            raise DataError("A dict given as a table must hold columns; give a single row to learn_one")
        index = next((index for index in map(_index, columns) if index is not None), None)
        length = len(columns[0]) if columns else 0
        return Frame(
            [str(key) for key in table],
            length,
            columns.__getitem__,
            None,
            index,
            index is not None,
            range(len(columns)),
        )
    if isinstance(table, list | tuple):
        if all(isinstance(row, Mapping) for row in table):
            table = [flat_row(row) for row in table]
            table = without_null_parents(table, dict.fromkeys(key for row in table for key in row))
            keys = list(dict.fromkeys(key for row in table for key in row))
            return Frame(
                [str(key) for key in keys], len(table), lambda i: [row.get(keys[i]) for row in table]
            )
        table = np.array(table, dtype=object)
    if is_from(table, "scipy.sparse", "sparray", "spmatrix"):
        table = table.toarray()
    if isinstance(table, np.ndarray):
        return _open_array(table)

    import narwhals

    try:
        frame = narwhals.from_native(table, eager_only=True)
    except TypeError:
        raise DataError(
            f"Expected a pandas, Polars or Arrow table or a 2-D array, got {type(table).__name__}. "
            "Streams and lazy frames go through streaminfer.run"
        ) from None
    nested = [i for i, dtype in enumerate(frame.schema.values()) if dtype == narwhals.Struct]
    if is_from(table, "polars", "DataFrame"):
        return Frame(frame.columns, len(frame), lambda i: to_arrow(table.to_series(i)), nested=nested)
    return Frame(frame.columns, len(frame), lambda i: frame[:, i].to_arrow(), nested=nested)


def _may_nest(dtype: Any) -> bool:
    return bool(dtype == np.dtype(object) if isinstance(dtype, np.dtype) else dtype.name.startswith("struct"))


def _open_array(table: Array) -> Frame:
    if fields := table.dtype.names:
        return Frame(list(fields), len(table), lambda i: table[fields[i]])
    if table.ndim != 2:
        raise DataError(
            f"Expected an array of rows by columns, got shape {table.shape}; one column is X[:, None]"
        )
    matrix = floats(table) if table.dtype.kind in "fiub" else None
    source = matrix if matrix is not None and table.dtype.kind == "b" else table
    return Frame([f"x{i}" for i in range(table.shape[1])], len(table), lambda i: source[:, i], matrix)


def series_like(table: Any, values: Array) -> Any:
    """`values` as the kind of column that goes with `table`."""
    if is_from(table, "pandas", "DataFrame"):
        return sys.modules["pandas"].Series(values, index=table.index)
    plain = values.tolist() if values.dtype == object else values
    if is_from(table, "polars", "DataFrame"):
        return sys.modules["polars"].Series(values=plain)
    if is_from(table, "pyarrow", "Table", "RecordBatch"):
        return sys.modules["pyarrow"].array(plain)
    return values


def frame_like(table: Any, columns: Mapping[Any, Array]) -> Any:
    """`columns` as the same kind of table as `table`."""
    if is_from(table, "pandas", "DataFrame"):
        return sys.modules["pandas"].DataFrame(columns, index=table.index)
    named = {str(name): values for name, values in columns.items()}
    if is_from(table, "polars", "DataFrame"):
        return sys.modules["polars"].DataFrame(named)
    if is_from(table, "pyarrow", "Table", "RecordBatch"):
        return sys.modules["pyarrow"].table(named)
    return np.column_stack(list(columns.values()))


def table_like(table: Any, columns: dict[str, Array]) -> Any:
    """`frame_like` for named columns of any type. They stay a dict unless `table` is a data frame."""
    if is_from(table, "pandas", "DataFrame"):
        return frame_like(table, columns)
    if is_from(table, "polars", "DataFrame") or is_from(table, "pyarrow", "Table", "RecordBatch"):
        return frame_like(table, {name: series_like(table, values) for name, values in columns.items()})
    return columns

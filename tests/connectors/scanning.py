"""Random text, and checks that the scanner reads it as pyarrow and Python do, or not at all.

Each check takes a `random.Random`, and says whether the scanner gave an answer. The fuzzer in
benchmarks/ runs them too, with a `held` that copies the text to where a sanitiser sees any byte read past it.
"""

import json
import math
import struct
import zlib
from decimal import Decimal, localcontext

import pyarrow as pa
from pyarrow import csv
from pyarrow import json as arrow_json

from streaminfer_connectors import _scan
from streaminfer_connectors._text._lines import count_lines
from streaminfer_connectors._values._arrays import LEVELS

WORDS = [
    "",
    "a",
    "b",
    "NA",
    "north",
    "12345678",
    "123456789",
    " x ",
    "\xe9t\xe9",
    "\U0001f600",
    "a\0",
    "2.0",
    "TRUE",
]
WORDS += [
    'say "hi"',
    "a,b",
    "a;b",
    "two\nlines",
    "cr\r\nlf",
    "back\\slash",
    "long " * 20,
    "long " * 19 + "lung ",
]
_NOISE = [
    *(bytes([code]) for code in b'",;\n\r\\{}[]: \t-+.eE0019nutf\0\x1f\x7f\xff\xc3'),
    b"\r\n",
    b'""',
    b"\\u",
    b"\\ud83d",
]


def number(random):
    """The text of a number, which may lie very near to half way between two floats."""
    form = random.randrange(8)
    if form == 0:
        return whole(random)
    if form < 4:
        return f"{random.gauss(0, 10 ** random.randint(-2, 5)):.{random.randint(0, 8)}f}"
    if form == 4:
        return repr(random.gauss(0, 10 ** random.randint(-6, 6)))
    value = (
        struct.unpack("d", random.randbytes(8))[0]
        if form == 5
        else random.uniform(0, 2 ** random.randint(0, 64))
    )
    if not 1e-300 < abs(value) < 1e90:
        return "0.0"
    with localcontext(prec=800):
        half_way = (Decimal(value) + Decimal(math.nextafter(value, 0))) / 2
    return f"{half_way:.{random.choice([14, 16, 17, 18, 18, 19, 25, 70])}{random.choice('eE')}}"


def whole(random):
    return str(random.choice([1, -1]) * random.randrange(10 ** random.choice([1, 1, 2, 4, 7, 8, 9, 15, 18])))


def spoilt(random, data):
    """`data` with a few bytes put in, changed or cut off."""
    for _ in range(random.choice([1, 1, 2, 5])):
        at = random.choice([random.randrange(len(data) + 1), max(0, len(data) - random.randrange(9))])
        data = data[:at] + random.choice([b"", *_NOISE]) + data[at + random.choice([0, 0, 1, 1, 3, 10**6]) :]
    return data or b"\n"


def csv_text(random, types, delimiter, mark, nulls, rows):
    quoting, gaps = random.choice([0, 0, 0.3, 1]), random.choice([0, 0, 0.1])

    def cell(kind):
        if kind in (LEVELS, pa.string()):
            text = random.choice([*WORDS, f"id{random.randrange(10**5)}"][random.choice([0, -1]) :])
        elif random.random() < gaps:
            text = random.choice([*nulls, " 7", "7 ", "-0", "007"])
        else:
            text = whole(random) if kind == pa.int64() else number(random).replace(".", mark)
        must = any(letter in text for letter in f'"\r\n{delimiter}')
        return '"' + text.replace('"', '""') + '"' if must or random.random() < quoting else text

    end = random.choice(["\n", "\n", "\r\n"])
    return (
        end.join(delimiter.join(map(cell, types)) for _ in range(rows)) + random.choice([end, ""])
    ).encode()


def json_text(random, types, rows):
    """Objects with the keys c0, c1 and so on, of those `types`, among others."""
    gaps, shuffled = random.choice([0, 0, 0.1]), random.choice([0, 0, 0.2])
    comma, colon = random.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])
    others = [None, True, 1.5e-200, "x\ty", [], {}, [1, {"c0": [False, "]"]}], {"c1": {"a": -1}}]
    extra = random.randrange(3)

    def value(kind):
        if random.random() < gaps:
            return "null"
        if kind == pa.bool_():
            return random.choice(["true", "false"])
        if kind == pa.string():
            return json.dumps(random.choice(WORDS), ensure_ascii=random.random() < 0.5)
        return whole(random) if kind == pa.int64() else number(random)

    def line():
        pairs = [(f"other {i}", json.dumps(random.choice(others))) for i in range(extra)]
        pairs += [(f"c{i}", value(kind)) for i, kind in enumerate(types) if random.random() >= gaps]
        if random.random() < shuffled:
            random.shuffle(pairs)
        return "{" + comma.join(f'"{key}"{colon}{text}' for key, text in pairs) + "}"

    end = random.choice(["\n", "\n", "\r\n"])
    return (end.join(line() for _ in range(rows)) + random.choice([end, ""])).encode()


def _rows(random):
    return random.choice([1, 2, 3, 5, 18, 25, 40, 90] * 5 + [1500])


def _assert_same(ours, theirs, data):
    ours.validate(full=True)
    theirs = theirs.cast(ours.type.value_type if ours.type == LEVELS else ours.type, safe=False)
    assert repr(ours.to_pylist()) == repr(theirs.to_pylist()), data


def check_csv(random, held=bytes):
    types = random.choices(
        [pa.float64(), pa.float64(), pa.int64(), pa.string(), LEVELS], k=random.randint(1, 6)
    )
    delimiter, mark = random.choice([",.", ",.", ";,", ",,", "\t.", " .", "-.", "1."])
    nulls = random.choice([["", "NA", "null"], ["", "NA", "9", "0.0"]])
    data = csv_text(random, types, delimiter, mark, nulls, _rows(random)) or b"\n"
    data = spoilt(random, data) if random.random() < 0.6 else data
    fields = [
        _scan.Field(i, types[i]) for i in random.sample(range(len(types)), random.randint(1, len(types)))
    ]
    scanned = _scan.scan_csv(held(data), count_lines(data), fields, len(types), delimiter, mark, nulls)
    if scanned is None or not _scan.survey(held(data)):
        return False

    def by_arrow(kinds):
        return csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, column_names=list(map(str, range(len(types))))),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=kinds, include_columns=list(kinds), null_values=nulls, decimal_point=mark
            ),
        ).columns

    typed = by_arrow({str(field.place): field.type for field in fields})
    written = by_arrow({str(field.place): pa.string() for field in fields})
    for (ours, gaps), theirs, texts in zip(scanned, typed, written, strict=True):
        _assert_same(ours, theirs, data)
        if gaps is not None:
            assert [nulls[gap - 1] for gap in gaps if gap] == texts.filter(ours.is_null()).to_pylist(), data
    return True


def check_json(random, held=bytes):
    types = random.choices([pa.float64(), pa.int64(), pa.string(), pa.bool_()], k=random.randint(1, 5))
    data = json_text(random, types, _rows(random))
    data = spoilt(random, data) if random.random() < 0.6 else data
    schema = pa.schema({f"c{i}": kind for i, kind in enumerate(types)})
    fields = [
        _scan.Field(name.encode(), random.choice([LEVELS, pa.string()]), kind == pa.int64())
        if kind in (pa.int64(), pa.string())
        else _scan.Field(name.encode(), kind)
        for name, kind in zip(schema.names, types, strict=True)
    ]
    other_keys = random.random() < 0.9
    scanned = _scan.scan_json(held(data), count_lines(data), fields, 40_000, 32, other_keys)
    if scanned is None or not _scan.survey(held(data)):
        return False
    records = [json.loads(line) for line in data.splitlines()]
    table = arrow_json.read_json(
        pa.py_buffer(data),
        arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        arrow_json.ParseOptions(schema, unexpected_field_behavior="ignore" if other_keys else "error"),
    )
    for name, (ours, gaps) in zip(schema.names, scanned, strict=True):
        _assert_same(ours, table[name], data)
        absent = [False] * len(records) if gaps is None else (gaps == _scan.ABSENT).tolist()
        assert absent == [name not in record for record in records], data
    return True


def check_numbers(random, held=bytes):
    texts = [number(random) for _ in range(200)]
    data = "\n".join(texts).encode()
    ((ours, _),) = _scan.scan_csv(held(data), len(texts), [_scan.Field(0, pa.float64())], 1, ",", ".", [])
    assert list(map(repr, ours.to_pylist())) == [repr(float(text)) for text in texts]
    return True


def check_bytes(random, held=bytes):
    pieces = [b"\n", b"\r", b"\r\n", b"total", b"tot al", b"x" * 61, *(word.encode() for word in WORDS)]
    data = b"".join(random.choices(pieces, k=random.choice([1, 5, 20, 100])))
    odd = bytes(
        random.choices(b"\x80\x8f\x90\x9f\xa0\xbf\xc1\xc2\xe0\xed\xef\xf0\xf4\xf5", k=random.randrange(5))
    )
    data = random.choice([data, data + odd, odd + data])
    crc, word = random.getrandbits(32), random.choice([b"otal", b"l", data[-random.randrange(80) :]])
    assert _scan.crc32(held(data), crc) == zlib.crc32(data, crc)
    assert _scan.contains(held(data), word) == (word in data)
    is_utf8 = data.decode("utf-8", "replace").encode() == data
    assert _scan.survey(held(data)) == (len(data.splitlines()) if is_utf8 else None), data
    return True


CHECKS = (check_csv, check_json, check_numbers, check_bytes)

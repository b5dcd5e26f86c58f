"""Amounts, dates in many spellings, and what the snapshot is told about them."""

import datetime as dt
import gzip
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streaminfer as si
from streaminfer.connectors import SourceError
from streaminfer_connectors import _shards
from tests.connectors.reading import drain, in_steps, read, rejected, rows_of

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def column(cells, **options):
    text = "a\tb\n" + "".join(f"{cell}\t1\n" for cell in cells)
    return [row["a"] for row in rows_of(io.BytesIO(text.encode()), delimiter="tab", threads=1, **options)]


def told(source, formula="y ~ 1", **options):
    *_, snapshot = si.run(source, si.LinearRegression(formula), **options)
    return lambda code: [warning.message for warning in snapshot.warnings if warning.code == code]


AMOUNTS = ["{s}${n}", "${s}{n}", "{s}{n} €", "USD {s}{n}", "{s}{n}%", "{s}{n} ms", "{s}{n}km/h", "{s}R$ {n}"]
AMOUNTS += ["{o}${n}{c}", "$ {o}{n}{c}", "{o}{n}{c}", "{n}{s}", "{s}{n} °C"]


@seeded
@given(st.lists(st.integers(-(10**10), 10**10), min_size=1), st.sampled_from(AMOUNTS), st.booleans())
def test_amounts_are_their_numbers(cents, form, comma):
    def spelt(value):
        number = f"{abs(value) / 100:,.2f}".translate(str.maketrans(",.", ".,") if comma else {})
        return form.format(n=number, s="-" * (value < 0), o="(" * (value < 0), c=")" * (value < 0))

    assert column(map(spelt, cents)) == [value / 100 for value in cents]


@pytest.mark.parametrize(("first", "then"), [("$5", "€5"), ("5ms", "5s"), ("5%", "0.05"), ("0.05", "5%")])
def test_mixed_units_are_refused_in_any_chunk_and_after_a_resume(first, then, write, any_blocks):
    path = write("a,b\n0,1\n" + f"{first},1\n" * 200 + f"{then},1\n" * 100)
    with pytest.raises(SourceError, match=r"line 203: .*Mixed units"):
        in_steps(lambda: path, 201)
    assert rejected(read(path, on_error="skip")[1]) == 100


def test_what_only_looks_like_a_quantity_stays_a_category():
    for cells in (["10mg", "20mg", "placebo"], ["12A", "13A"], ["1st", "2nd"], ["18-24", "25-34"]):
        assert column(cells) == cells
    assert column(["10mg", "20mg"], text=["a"]) == ["10mg", "20mg"]
    assert column(["5", "$6", "7"]) == [5, 6, 7]
    assert column(["1 day", "2 days"]) == [1, 2]


DAYS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y", "%m/%d/%y", "%d-%b-%y", "%d %B %Y", "%b %d %Y"]
DAYS += ["%A, %B %d, %Y", "%d%b%Y", "%Y/%m/%d", "%Y-%b-%d", "%d/%b/%Y", "%Y年%m月%d日"]
TIMES = [" %H:%M:%S", " %I:%M:%S %p", ", %H:%M:%S.%f", ":%H:%M:%S %z", "T%H:%M:%SZ"]
MOMENTS = st.datetimes(dt.datetime(1970, 1, 2), dt.datetime(2067, 1, 1)).map(
    lambda m: m.replace(microsecond=0)
)


@settings(seeded, max_examples=100)
@given(st.lists(MOMENTS, max_size=4), st.sampled_from(DAYS), st.sampled_from(TIMES), st.integers(-40, 40))
def test_dates_come_back_from_strftime(moments, day, time, quarters):
    moments = [*moments, dt.datetime(2024, 3, 20, 13)]
    zone = dt.timezone(dt.timedelta(minutes=15 * quarters * ("%z" in time)))
    cells = [moment.replace(tzinfo=dt.UTC).astimezone(zone).strftime(day + time) for moment in moments]
    assert column(cells) == moments


@pytest.mark.parametrize(
    "text",
    ["5. März 2024", "5 de marzo de 2024", "March 5th, 2024", "Tue Mar  5 00:00:00 2024", "5 mars 2024"],
)
def test_months_by_name(text):
    assert column([text]) == [dt.datetime(2024, 3, 5)]


@seeded
@given(st.lists(st.text("0123456789/-.:, $%()TJanmsPM+e", max_size=22), max_size=6))
def test_any_cells_are_read_or_refused(cells):
    try:
        assert len(column(cells)) == len(cells)
    except SourceError as error:
        assert "column 'a'" in str(error)


LATE = [dt.datetime(2024, 1 + i % 12, 1 + i % 11) for i in range(150)] + [dt.datetime(2024, 1, 13)]


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_last_row_settles_the_order(pattern, threads, write, small_blocks, tmp_path):
    days = [day.strftime(pattern) for day in LATE]
    expected = [{"d": day, "y": i} for i, day in enumerate(LATE)]
    lines = [f"{day},{i}\n" for i, day in enumerate(days)]
    array = json.dumps([{"d": day, "y": i} for i, day in enumerate(days)]).encode()
    text = "".join(["d,y\n", *lines]).encode()
    for data in (text, gzip.compress(text), array):
        path = write(data)
        assert in_steps(lambda path=path: path, 70, threads=threads) == (expected, 0)
        assert rows_of(Trickle(data), threads=threads) == expected
    write("".join(["d,y\n", *lines[:100]]), "parts/1.csv")
    write("".join(["d,y\n", *lines[100:]]), "parts/2.csv")
    assert rows_of(tmp_path / "parts") == expected
    shards = _shards.plan_shards(tmp_path / "parts", 2)
    assert [row for shard in shards for row in drain(shard.open())[0]] == expected


class Trickle(io.BytesIO):
    def read1(self, size=-1):
        return super().read1(100)


def test_a_column_that_stays_ambiguous_or_changes_its_order_asks(write):
    with pytest.raises(SourceError, match=r"line 3: .*may be 2024-02-01 or 2024-01-02.*--date-format"):
        column(["01/01/2024", "01/02/2024"])
    with pytest.raises(SourceError, match=r"line 3: .*have the day first"):
        column(["13/01/2024", "01/13/2024"])
    with pytest.raises(SourceError, match="--date-format"):
        column(["24-01-13", "24-01-14"])
    assert column(["20240113"], date_format="%Y%m%d") == [dt.datetime(2024, 1, 13)]


def test_guesses_reach_the_snapshot(write):
    lines = [
        "Sales",
        "y,city,month,day",
        "$1,Zürich,Jan-24,7/13/62",
        "$2,Oslo,Feb-24,7/14/62",
        "$4,Oslo,Feb-24,",
    ]
    path = write("\n".join(lines).encode("cp1252"), "d/1.csv")
    write("y\n$3\n", "d/2.csv")
    warned = told(path.parent, "y ~ city + month + day")
    assert "'$'" in warned("unit")[0] and "%b-%y" in warned("months")[0]
    assert "2062" in warned("two-digit-year")[0] and "Sales" in warned("title")[0]
    assert warned("encoding") and len(warned("absent-column")) == 3


def test_each_missing_spelling_is_counted_once(write, any_blocks):
    cells = [{7: "NA", 11: "", 13: "n/a"}.get(i % 50, "?" if i == 300 else i) for i in range(400)]
    lines = [f"{y},{'None' if i % 4 == 0 else 'ab'[i % 2]}\n" for i, y in enumerate(cells)]
    path = write("y,g\n" + "".join(lines[:150]) + "oops,None\n" + "".join(lines[150:]))
    checkpoint = path.with_suffix(".ckpt")
    run = si.run(path, si.LinearRegression("y ~ g"), checkpoint=checkpoint, every=100, on_error="skip")
    next(run)
    run.close()
    messages = told(path, "y ~ g", checkpoint=checkpoint, on_error="skip")("missing-value")
    counts = {message.split()[0]: message.split()[-1] for message in messages}
    assert counts == {"'NA'": "8.", "'n/a'": "8.", "'?'": "1.", "'None'": "100."}


BODY = "item,y\n" + "".join(f"k{i},{i + 0.5}\n" for i in range(100))


@pytest.mark.parametrize(
    "end", ["Total,5000", ",5000\n\n", "All,5000\nSource: us,\n", "Grand Total,50\r\n\r\n"]
)
def test_a_totals_row_is_told(end, write, any_blocks):
    path = write(BODY + end)
    (message,) = told(path)("total-row")
    assert "line 102" in message
    assert not told(path, where="y < 49.9")("total-row")


def test_a_totals_row_is_known_after_a_resume_and_nothing_else_is(write):
    path = write(BODY)
    assert not told(path, checkpoint=path.with_suffix(".ckpt"))("total-row")
    assert told(write(BODY + ",5000\n"), checkpoint=path.with_suffix(".ckpt"))("total-row")
    assert not told(write("y\n1\n2\n3\n6\n"))("total-row")
    assert not told(write("y\n1\n" + "0\n" * 30 + "1\n"))("total-row")


def test_a_totals_row_that_cannot_be_read_is_left_out(write):
    path = write("year,y\n2020,1\n2021,3\n2022,4\nTotal,8\n")
    assert len(rows_of(path)) == 3 and "left out" in told(path, "y ~ year")("total-row")[0]

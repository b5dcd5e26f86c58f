import io
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.dates import num2date

import streaminfer as si
from streaminfer.errors import ConfigurationError, UnknownTermError
from streaminfer.inference._drawing import figures
from streaminfer.inference._parts import Estimate

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def dots(ax):
    return [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "o"]


def test_history_stays_bounded_and_even_and_keeps_both_ends():
    model, history = si.LinearRegression("y ~ 1"), si.History(max_points=20)
    for y in range(1, 401):
        model.learn_one({"y": y})
        history.add(model.snapshot())
        assert len(history.band("Intercept").rows) <= 20
    band = history.band("Intercept")
    assert (band.rows[0], band.rows[-1]) == (1, 400)
    assert len(band.rows) >= 10
    assert np.diff(band.rows).max() < 400 / 5
    np.testing.assert_allclose(band.estimate, (band.rows + 1) / 2)


def test_history_follows_a_late_term_by_name():
    model, history = si.LinearRegression("y ~ g"), si.History()
    for levels in ("aazz", "mm"):
        for k, level in enumerate(levels):
            model.learn_one({"g": level, "y": {"a": 0, "m": 5, "z": 9}[level] + k % 2})
        history.add(model.snapshot())
    np.testing.assert_allclose(history.band("g[T.z]").estimate, [9, 9])
    np.testing.assert_allclose(history.band("g[T.m]").estimate, [np.nan, 5])


def test_a_shared_scale_draws_the_estimates_and_bounds_themselves(story):
    snapshot = story.advance()
    (ax,) = snapshot.plot(scale="shared").axes
    np.testing.assert_allclose(dots(ax), snapshot.estimate)
    spans = [line.get_xdata() for line in ax.lines if line.get_linewidth() == 2]
    np.testing.assert_allclose(spans, np.column_stack([snapshot.lower, snapshot.upper]))


def test_columns_in_different_units_are_all_visible_and_names_stay_text(story):
    snapshot = story.advance()
    figure = snapshot.plot()
    figure.savefig(io.BytesIO())
    assert dots(figure.axes[0])[snapshot.terms.index("distance")] < -0.8
    assert "<script>" in [label.get_text().strip("`") for label in figure.axes[0].get_yticklabels()]


def test_bands_mark_the_alarm_on_the_term_that_it_names(story):
    (alarm,) = story.advance(6).alarms
    figure = story.history.plot()
    figure.savefig(io.BytesIO())
    assert [ax.get_title("left") for ax in figure.axes if ax.patches] == list(alarm.terms)
    (shade,) = (patch for ax in figure.axes for patch in ax.patches)
    assert (shade.get_x(), shade.get_x() + shade.get_width()) == (alarm.start, alarm.row)


def test_groups_are_drawn_together_or_alone(grouped_story):
    snapshots = grouped_story.advance(2)
    (ax,) = si.monitor.forest(snapshots, "distance").axes
    np.testing.assert_allclose(dots(ax), [one["distance"].estimate for one in snapshots.values()])
    assert len(grouped_story.history.plot("distance").axes[0].collections) == 2
    assert len(grouped_story.history.plot("distance", group="n").axes[0].collections) == 1


def test_unidentified_terms_are_drawn_as_such():
    model = si.LinearRegression()
    model.learn_many(np.repeat(np.arange(9.0)[:, None], 2, axis=1), np.arange(9.0) % 4)
    assert [text.get_text() for text in model.snapshot().plot().axes[0].texts].count("not identified") == 2


def test_mistakes_are_named(story, grouped_story, monkeypatch):
    with pytest.raises(ConfigurationError, match="empty"):
        si.History().plot()
    with pytest.raises(ConfigurationError, match="snapshot"):
        si.History().add(story.model)
    with pytest.raises(UnknownTermError, match="distance"):
        story.advance().plot(["distanse"])
    grouped_story.advance()
    with pytest.raises(ConfigurationError, match="group must be one of"):
        grouped_story.history.band("distance")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        story.history.plot()


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ((1.018478, 1.01603, 1.02092), ("1.0185", "1.0160 to 1.0209")),
        ((52_300.4, 41_000.0, 63_600.8), ("52,300", "41,000 to 63,601")),
        ((2e-7, 1e-7, 3e-7), ("2.00e-07", "1.00e-07 to 3.00e-07")),
        ((3.0, -np.inf, np.inf), ("3", "unbounded")),
        ((3.0, np.nan, np.nan), ("3", "no interval")),
    ],
)
def test_numbers_get_the_digits_that_their_interval_deserves(values, texts):
    assert figures(Estimate("x", values[0], 0.0, *values[1:], 0.0)) == texts


def test_a_lopsided_interval_gets_the_digits_of_its_short_side():
    assert figures(Estimate("x", 0.52, 0.0, 0.11, 3000.0, 0.0)) == ("0.52", "0.11 to 3,000.00")
    assert figures(Estimate("x", 0.52, 0.0, 0.11, np.inf, 0.0)) == ("0.52", "0.11 to ∞")


def test_bands_and_alarms_are_drawn_in_event_time(deployed):
    (ax,) = deployed.history.plot("mean[age]").axes
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), deployed.history.times())
    alarm = next(alarm for alarm in deployed.snapshot.alarms if "mean[age]" in alarm.terms)
    assert num2date(ax.patches[0].get_x()).isoformat()[:16] == alarm.start_time[:16]
    (ax,) = deployed.history.plot("mean[age]", axis="rows").axes
    assert ax.lines[0].get_xdata().tolist() == list(range(1000, 9000, 1000))
    titles = [ax.get_title("left") for ax in deployed.history.plot().axes]
    assert "mean[age]" in titles
    assert "missing[age]" not in titles


def timed_history(times, rows=20, most=300):
    model, history = si.LinearRegression("y ~ 1", time="ts"), si.History(most)
    for time, count in zip(times, np.broadcast_to(rows, len(times)), strict=True):
        model.learn_many({"y": np.arange(count) % 3, "ts": np.full(count, time)})
        history.add(model.snapshot())
    return history


def test_a_history_keeps_points_in_hours_of_little_traffic():
    history = timed_history(1.7e9 + 60 * np.arange(200), np.repeat([2000, 10], 100), most=40)
    times = history.times()
    assert len(times) <= 40
    assert np.diff(times).max() < (times[-1] - times[0]) / 5


def test_rows_are_the_axis_if_the_clock_stands_still_and_a_wild_start_is_left_out(story):
    unordered = timed_history(1.7e9 + np.array([0, 60, 600, 300, 120, 180, 240, 360, 420]))
    assert unordered.plot().axes[0].get_xlabel() == "rows learned"
    (ax,) = timed_history([0, *(1.7e9 + 60 * np.arange(9))], rows=[20, *[5000] * 9]).plot().axes
    assert ax.lines[0].get_xdata()[0] >= np.datetime64("2023")
    story.advance()
    with pytest.raises(ConfigurationError, match="no event times"):
        story.history.plot(axis="time")


def test_the_calibration_plot_has_each_models_points(deployed, story):
    (ax,) = si.monitor.calibration(deployed.snapshot).axes
    for line, points in zip(ax.lines, deployed.snapshot.calibration.values(), strict=False):
        assert line.get_xydata().tolist() == [[point.predicted, point.observed] for point in points]
    with pytest.raises(ConfigurationError, match="ModelMonitor"):
        si.monitor.calibration(story.advance())

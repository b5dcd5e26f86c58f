import dataclasses
import json
import shutil

import numpy as np
import pytest

import streaminfer as si
from tests.monitor.deployed import Deployed

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# How many of a canvas's pixels are the red of an alarm.
RED_PIXELS = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, k) => k % 4 === 0 && red > 180 && data[k + 2] < 70 && data[k + 3] > 200).length;
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        playwright.expect.set_options(timeout=30_000)
        yield chromium
        chromium.close()


@pytest.fixture
def tab(browser):
    page = browser.new_page()
    page.urls, errors = [], []
    page.on("request", lambda request: page.urls.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert not errors


def assert_shows(tab, snapshot):
    """Each number on the page is the snapshot's, rounded to the digits shown."""
    playwright.expect(tab.locator("#rows")).to_have_text(f"{snapshot['n']:,}")
    names, estimates, intervals = (
        tab.locator(f"#terms tbody .{column}").all_text_contents()
        for column in ("name", "estimate", "interval")
    )
    assert names == [term["term"] for term in snapshot["terms"]]
    for term, estimate, interval in zip(snapshot["terms"], estimates, intervals, strict=True):
        for key, text in zip(
            ("estimate", "lower", "upper"), (estimate, *interval.split(" to ")), strict=True
        ):
            assert text == f"{term[key]:,.{len(text.partition('.')[2])}f}"
            assert abs(float(text) - term[key]) < term["std_error"] / 5


def assert_names_are_text(tab, story):
    text = tab.locator("main").inner_text()
    assert "<script>" in text
    assert story.hostile in text
    assert tab.locator("main script, main img").count() == 0
    assert story.formula in tab.title()


def assert_fits_a_phone(tab):
    tab.set_viewport_size({"width": 360, "height": 740})
    playwright.expect(tab.locator("canvas").first).to_be_visible()
    tab.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    boxes = tab.locator("#terms tbody :is(th, td), canvas").evaluate_all(
        """nodes => nodes.map(node => [node.getBoundingClientRect().right,
            node.scrollWidth - node.clientWidth, parseFloat(getComputedStyle(node).fontSize)])"""
    )
    assert all(right <= 360 and overflow <= 1 and font >= 12 for right, overflow, font in boxes)


def test_the_live_page_matches_the_snapshot_and_follows_the_stream(tab, story):
    with si.monitor.serve(0) as live:
        tab.goto(live.url)
        playwright.expect(tab.locator("h1")).to_have_text("Waiting for the first rows")
        for steps in (2, 4):
            for _ in range(steps):
                live.publish(snapshot := story.advance())
            playwright.expect(tab.locator("#rows")).to_have_text(f"{snapshot.n:,}")
            assert_shows(tab, json.loads(tab.evaluate("fetch('snapshot').then(answer => answer.text())")))
        playwright.expect(tab.locator("#rate")).to_be_visible()
        assert "<script>" in tab.locator("#alarms").inner_text()
        assert tab.locator("#warnings li").count() == len(snapshot.warnings)
        assert_names_are_text(tab, story)
        assert_fits_a_phone(tab)
    playwright.expect(tab.locator("#status")).to_contain_text("not connected")
    assert all(url.startswith(live.url) for url in tab.urls)


def test_the_report_is_one_file_with_the_numbers_and_the_alarm(tab, story, tmp_path):
    snapshot, path = story.advance(6), tmp_path / "report.html"
    si.monitor.write_report(path, snapshot, story.history)
    tab.goto(path.as_uri())
    assert_shows(tab, snapshot.to_dict())
    assert_names_are_text(tab, story)
    assert_fits_a_phone(tab)
    red = [canvas.evaluate(RED_PIXELS) > 0 for canvas in tab.locator("canvas").all()]
    assert red == [term in snapshot.alarms[0].terms for term in snapshot.terms]
    assert tab.urls == [path.as_uri()]


def test_a_group_can_be_chosen(tab, live, grouped_story):
    for _ in range(2):
        live.publish(snapshots := grouped_story.advance())
    tab.goto(live.url)
    for name, snapshot in snapshots.items():
        tab.select_option("#group", name)
        assert_shows(tab, snapshot.to_dict())
        assert tab.locator("canvas").count() == len(snapshot.terms)
    assert tab.locator("#across .name").all_text_contents() == list(snapshots)


def open_report(tab, folder, snapshot, history=None):
    si.monitor.write_report(path := folder / "report.html", snapshot, history)
    tab.goto(path.as_uri())


def texts(tab, selector):
    return tab.locator(selector).all_text_contents()


def assert_rounds(shown, values):
    assert shown == [f"{v:.{len(text.partition('.')[2])}f}" for text, v in zip(shown, values, strict=True)]


def test_a_monitor_shows_its_metrics_pairs_calibration_labels_and_moves(tab, deployed, tmp_path):
    snapshot = deployed.snapshot
    open_report(tab, tmp_path, snapshot, deployed.history)
    metrics = texts(tab, "#metrics .name")
    assert metrics == list(snapshot.terms[:8])
    both = [snapshot[name + mark].estimate for name in metrics for mark in ("", "[p2]")]
    assert_rounds(texts(tab, "#metrics .estimate"), both)
    assert_rounds(texts(tab, "#differences .estimate"), snapshot.estimate[16:])
    verdicts = dict(zip(metrics, texts(tab, "#differences .aside"), strict=True))
    assert verdicts["auc"] == verdicts["log_loss"] == "p2 is better"
    assert verdicts["calibration_slope"] == "p2 is higher"
    assert tab.locator("#metrics canvas:visible").count() == tab.locator("#differences canvas").count() == 8

    points = [point for own in snapshot.calibration.values() for point in own]
    drawn = tab.locator("#calibration circle").evaluate_all(
        "all => all.map(c => [c.cx, c.cy].map(v => v.baseVal.value))"
    )
    for places, values, sign in zip(np.array(drawn).T, ("predicted", "observed"), (1, -1), strict=True):
        assert np.corrcoef(places, [getattr(point, values) for point in points])[0, 1] == pytest.approx(sign)
    assert texts(tab, "#labels dd") == [f"{n:,}" for n in dataclasses.astuple(snapshot.labels)]
    assert min(snapshot.labels.expired_predictions, snapshot.labels.repeated) > 0
    assert texts(tab, "#moved .name") == ["mean[age]"]
    assert texts(tab, "#moved .estimate") == [f"{snapshot.moved[0].size:+.2f} SD"]
    assert "2024-03-03" in tab.inner_text("#moved .last")
    assert tab.locator("#features canvas").first.evaluate(RED_PIXELS) > 0
    assert_fits_a_phone(tab)


def test_the_page_speaks_in_event_time_and_can_go_back_to_rows(tab, deployed, tmp_path):
    open_report(tab, tmp_path, deployed.snapshot, deployed.history)
    assert tab.inner_text("#event-time") == "2024-03-06 13:19"
    assert deployed.snapshot.alarms[-1].time[:16].replace("T", " ") in tab.inner_text("#alarms")
    assert texts(tab, "#differences .reading")[0].endswith(" at 2024-03-06 13:19")
    tab.select_option("#metrics .axis", "rows")
    playwright.expect(tab.locator("#differences .reading").first).to_contain_text(
        f"row {deployed.snapshot.n:,}"
    )
    playwright.expect(tab.locator("#features .reading").first).to_contain_text("prediction 8,000")


def test_a_grouped_monitor_is_live_before_any_label(tab, live):
    story = Deployed(by="shop")
    live.publish(snapshots := story.advance())
    tab.goto(f"{live.url}/#group=n")
    playwright.expect(tab.locator("#waiting-predictions")).to_have_text(
        str(snapshots["n"].labels.predictions)
    )
    assert tab.locator("#metrics").is_hidden()
    live.publish(snapshots := story.advance())
    playwright.expect(tab.locator("#rows")).to_have_text(str(snapshots["n"].n))
    assert tab.input_value("#compared") == "auc"
    shown = [snapshots[name]["auc"].estimate for name in texts(tab, "#across .name")]
    assert_rounds(texts(tab, "#across .estimate"), shown)


@pytest.mark.parametrize("served", [True, False])
def test_of_a_thousand_groups_the_troubled_come_first(tab, live, thousand_groups, tmp_path, served):
    if served:
        live.publish(thousand_groups)
        tab.goto(live.url)
    else:
        open_report(tab, tmp_path, thousand_groups)
    names = tab.locator("#across .name")
    playwright.expect(names).to_have_text(["g777", "g500", *(f"g{k}" for k in range(8))])
    assert tab.input_value("#group") == "g777"
    tab.click("#later")
    playwright.expect(names.first).to_have_text("g8")
    tab.fill("#find-group", "g123")
    tab.click("#across .name")
    playwright.expect(tab.locator("#group")).to_have_value("g123")
    assert_shows(tab, thousand_groups["g123"].to_dict())
    tab.select_option("#compared", "Intercept")
    playwright.expect(tab.locator("#across .estimate")).to_have_text(texts(tab, "#terms .estimate")[0])
    tab.set_viewport_size({"width": 360, "height": 740})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_quiet_source_is_shown_until_rows_come_again(tab, clock, live, story):
    live.publish(story.advance())
    clock.now += 300
    tab.goto(live.url)
    playwright.expect(tab.locator("#quiet")).to_contain_text("No row has come for 5 minutes")
    live.publish(story.advance())
    playwright.expect(tab.locator("#quiet")).to_be_hidden()


def test_effects_panels_and_open_intervals_are_shown(tab, tmp_path):
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 600))
    rows = {"y": 5 + noise, "x": x, "z": z, "arm": np.tile(["a", "b"], 300), "user": np.arange(600) % 51}
    model = si.LinearRegression("y ~ arm + x", cluster="user", lift="arm", contrasts="Intercept / x")
    model.learn_many(rows)
    open_report(tab, tmp_path, snapshot := model.snapshot())
    assert "51 clusters in user" in tab.inner_text("#facts")
    assert texts(tab, "#terms .name") == [*snapshot.effects.terms, *snapshot.terms]
    assert texts(tab, "#terms .aside")[0] == f"{snapshot.lift('arm')['b'].estimate:+.1%}"
    assert texts(tab, "#terms .interval")[1] == "unbounded"
    assert [line.locator(".arrow").count() for line in tab.locator("#terms tbody tr").all()] == [
        0,
        2,
        0,
        0,
        0,
    ]

    model = si.LinearRegression("y ~ arm | user | x ~ z")
    model.learn_many(rows)
    open_report(tab, tmp_path, snapshot := model.snapshot())
    for text in (
        "user (51 levels)",
        f"F = {snapshot.first_stage['x'].f:.4g}",
        str(snapshot.anderson_rubin()),
    ):
        assert text in tab.inner_text("#terms")

import json
import shutil

import pytest

import streaminfer as si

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

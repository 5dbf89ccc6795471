"""The report in Chromium, wherever that is installed."""

import shutil
from pathlib import Path

import pytest

import ensemble

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
EXPERIMENTS = Path(__file__).parents[2] / "experiments"
QUIET = "--disable-quic --disable-background-networking --disable-component-update --disable-sync"
STUDIES = {
    "plain": ("chitnis2008", {"outputs": "R0", "samples": 1024}),
    "stratified": (EXPERIMENTS / "models/three_ages.toml", {"outputs": ["R0", "attack[age]@99"]}),
    "seasonal": (Path(__file__).parents[1] / "models/seasonal.toml", {"outputs": "I@series"}),
    "fitted": (EXPERIMENTS / "school.toml", {}),
}
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=QUIET.split())


@pytest.mark.parametrize(
    "kind", ["plain", *(pytest.param(x, marks=pytest.mark.long) for x in list(STUDIES)[1:])]
)
def test_it_reads_on_a_desktop_on_a_phone_and_on_paper(browser, tmp_path, kind):
    source, keys = STUDIES[kind]
    report = ensemble.run(source, tmp_path, quiet=True, **keys).path / "report.html"
    for width, height in ((1280, 720), (375, 812)):
        page, requests = browser.new_page(viewport={"width": width, "height": height}), []
        page.on("request", lambda request, seen=requests: seen.append(request.url))
        page.goto(report.as_uri())
        assert requests == [report.as_uri()]
        assert 3 <= page.locator("#answer p:not(.caution)").count() <= 4
        # On a phone, the figure follows the sentences.
        box = page.locator("#answer" if width > 600 else "#answer > div").bounding_box()
        assert box["y"] + box["height"] <= height
        assert page.locator("#answer img").evaluate("image => image.naturalWidth") > 0
        assert page.locator("svg").bounding_box()["height"] > 30

        parameters = page.locator("details", has_text="Parameters").locator("table").first
        assert not parameters.is_visible()
        page.emulate_media(media="print")
        assert parameters.evaluate("table => table.checkVisibility()")
        page.emulate_media(media="screen")
        page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.close()

import shutil

import numpy as np
import pytest
from browser import open_browser
from matplotlib.image import imread
from reports import MARKUP, null_scan, save

from rarescan.report import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NONE = "\N{EN DASH}"


@pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")
def test_the_page_in_chromium(tmp_path):
    """One test, because each worker of a parallel run would start a browser of its own."""
    table = null_scan(
        5,
        chrom=["10", "2", "X", "2", MARKUP],
        pos=[5, 1000, 5, 900, 5],
        id=["rs10", "rs9", ".", "rs100", MARKUP],
        neg_log10_p=[5000, 400, 9, 2, 1],
        beta=[-2, np.nan, 10, 1e-5, 9],
    )
    record = {"trait": {"name": MARKUP}, "options": {MARKUP: "\udc80 体重"}, "status": {MARKUP: 1}}
    path = save(tmp_path / "s&<i>.tsv", table, **record)
    report = write_report(path, out=tmp_path / "r.html", title=MARKUP, plots=tmp_path / "plots")

    with open_browser(CHROMIUM, tmp_path / "profile") as browser:
        browser.open(report.path)
        check_that_text_stays_text(browser)
        check_sorting(browser)

        assert browser.each("img", "e.naturalWidth") == [imread(plot).shape[1] for plot in report.plots]
        browser.download("figure a", tmp_path / "saved")
        (saved,) = (tmp_path / "saved").iterdir()
        assert saved.name.endswith(".manhattan.png")
        assert saved.read_bytes() == report.plots[0].read_bytes()

        requested = {event["request"]["url"] for event in browser.events("Network.requestWillBeSent")}
        assert {url for url in requested if not url.startswith("data:")} == {report.path.as_uri()}
        assert browser.events("Log.entryAdded") == browser.events("Runtime.exceptionThrown") == []

        browser.open(report.path, width=400)
        assert browser.evaluate("document.documentElement.scrollWidth") <= 400
        browser.screenshot(tmp_path / "narrow.png")
        assert imread(tmp_path / "narrow.png").std() > 0


def check_that_text_stays_text(browser):
    assert browser.each("title, h1, h2") == [MARKUP] * 3
    assert MARKUP in browser.each(".hits td")
    assert MARKUP in browser.each(".count td")
    assert "\N{REPLACEMENT CHARACTER} 体重" in browser.each(".provenance td")
    assert browser.each("img, script, i", "e.localName") == ["img", "img", "script"]


def check_sorting(browser):
    headings = browser.each(".hits th")

    def sort(heading):
        column = headings.index(heading) + 1
        browser.click(f".hits th:nth-child({column}) button")
        assert browser.each(".hits th[aria-sort]") == [heading]
        return browser.each(f".hits td:nth-child({column})")

    assert sort("p") == ["0.1", "0.01", "1e-09", "1e-400", "1e-5000"]
    assert sort("beta") == ["-2", "1e-05", "9", "10", NONE]
    assert sort("beta") == ["10", "9", "1e-05", "-2", NONE]
    assert sort("id") == [MARKUP, "rs9", "rs10", "rs100", NONE]
    assert sort("variant")[:4] == ["2:900:A:G", "2:1000:A:G", "10:5:A:G", "X:5:A:G"]

import json
import shutil

import pytest
from services import qmcmd
from systems import DATA

from qmcmd.io.folder import RunFolder
from qmcmd.report import write_report

MARKUP = "<img src=x onerror=document.title=1><b>bold"


@pytest.fixture
def page(tmp_path):
    """The report of the stored run, with markup in the folder's name and in a setting."""
    folder = shutil.copytree(DATA / "run_format_1", tmp_path / MARKUP)
    record = json.loads((folder / "run.json").read_text())
    record["settings"]["wavefunction"] = "</pre><script>document.title=2</script>"
    (folder / "run.json").write_text(json.dumps(record))
    qmcmd("report", folder)
    return folder / "report.html"


def test_a_run_with_no_frame_yet_has_a_report(page):
    (page.parent / "results.h5").unlink()
    text = write_report(RunFolder(page.parent)).read_text()
    assert "No frame has been finished yet." in text
    assert "<script>" not in text


@pytest.mark.deploy
def test_in_a_browser(page):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab, requests = browser.new_page(offline=True, viewport={"width": 420, "height": 800}), []
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        assert tab.inner_text("h1") == MARKUP
        assert tab.title() == f"qmcmd md: {MARKUP}"
        assert tab.locator("script, b").count() == 0
        drawn = tab.evaluate("[...document.images].filter(i => i.naturalWidth).map(i => i.alt)")
        assert drawn[:5] == ["Energy", "Forces", "Pressure", "Temperature", "Paths of the atoms"]
        assert drawn[5:] == ["Optimisation: energy", "Optimisation: variance"]
        energy = RunFolder(page.parent).frames()[0].estimates["energy"]
        assert tab.locator("td").nth(1).inner_text() == str(energy)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 420
        assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]

import json
import shutil

import numpy as np
import pytest
from ase import Atoms
from services import qmcmd
from systems import DATA

from qmcmd.analysis.report import viewer, write_report
from qmcmd.core.estimate import Estimate
from qmcmd.io.folder import RunFolder
from qmcmd.io.frame import Frame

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


def test_the_viewer_of_a_long_run_stays_small():
    random = np.random.default_rng(0)
    atoms = Atoms("H1280", 20 * random.random((1280, 3)), cell=[20] * 3, pbc=True)
    forces = Estimate(*random.standard_normal((2, 1280, 3)))
    parts = viewer.parts([Frame.of(atoms, estimates={"forces": forces})] * 100_000)
    assert sum(map(len, [parts.data, *parts.scripts])) < 7e6
    assert json.loads(parts.data)["frames"][-1]["index"] == 99_999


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
        assert (tab.locator("script").count(), tab.locator("b").count()) == (2, 0)
        tab.wait_for_selector("#atoms canvas")
        frames = RunFolder(page.parent).frames()
        for index, frame in enumerate(frames):
            tab.locator("#frame").fill(str(index))
            shown = tab.evaluate("document.getElementById('atoms').data[0].z")
            np.testing.assert_allclose(shown, frame.positions[:, 2], atol=1e-3)
            assert tab.inner_text("#caption").startswith(f"Frame {index}.")
        drawn = tab.evaluate("[...document.images].filter(i => i.naturalWidth).map(i => i.alt)")
        assert drawn[:5] == ["Energy", "Forces", "Pressure", "Temperature", "Paths of the atoms"]
        assert drawn[5:] == ["Optimisation: energy", "Optimisation: variance"]
        energy = RunFolder(page.parent).frames()[0].estimates["energy"]
        assert tab.locator("td").nth(1).inner_text() == str(energy)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 420
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [
            page.as_uri()
        ]

"""The reports in a real browser. Skipped where Chromium, its driver or Selenium is missing."""

import os
import shutil

import pytest
from support import BRIEF, ROOT

from cope_abm import Scenario, compare

pytestmark = pytest.mark.draws

NAME = "<img src=x onerror=alert(1)>专家" + "W" * 60
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
FACTS = """
const pictures = [...document.images];
return {
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    width: document.documentElement.clientWidth,
    pictures: pictures.length,
    broken: pictures.filter(one => !one.naturalWidth).length,
    loaded: performance.getEntriesByType("resource").map(one => one.name),
    verdict: document.querySelector(".verdict").getBoundingClientRect().top,
    wrapped: [...document.querySelectorAll(".value")].filter(one => {
        const range = document.createRange();
        range.selectNodeContents(one);
        return one.textContent.length < 20 && range.getClientRects().length > 1;
    }).length,
    text: document.body.innerText,
};
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [*FLAGS, *root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture(scope="module")
def folders(browser, tmp_path_factory):
    root = tmp_path_factory.mktemp("reports")
    population = [{"name": NAME, "agent": "shirker", "count": 1}, {"agent": "truthful"}]
    run = Scenario("homogeneous", agents=2, population=population, **BRIEF).run(root / "run")
    comparison = compare(run, ROOT / "tests/stored/format-1", out=root / "comparison")
    return {"run": run.folder, "comparison": comparison.folder}


def test_reports_fit_wide_and_narrow_screens_and_load_nothing(browser, folders):
    for folder in folders.values():
        alone = shutil.copy(folder / "report.html", folder.parent / f"{folder.name}.html")
        for width in (1280, 360):
            screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
            browser.get(alone.as_uri())
            facts = browser.execute_script(FACTS)
            assert width - 20 <= facts["width"] <= width
            assert (facts["overflow"], facts["broken"], facts["loaded"]) == (0, 0, [])
            assert facts["pictures"] == len(list(folder.glob("*.png"))) >= 2
            assert facts["verdict"] < 400
            assert facts["wrapped"] == 0  # no number is broken across lines
            assert NAME in facts["text"]
            assert not browser.get_log("browser")

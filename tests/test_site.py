"""The reference is complete, and the built site works in a browser."""

import importlib
import inspect
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from tests.conftest import ROOT

MODULES = ["mssim_torch", "mssim_torch.metrics", "mssim_torch.restore", "mssim_torch.evaluate"]
PUBLIC = [(each, name) for each in MODULES for name in importlib.import_module(each).__all__]


@pytest.mark.parametrize(("module", "name"), PUBLIC)
def test_a_docstring_names_every_argument(module, name):
    public = getattr(importlib.import_module(module), name)
    explained = public.__doc__.partition("Example:")[0]
    assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", explained))


@pytest.fixture(scope="module")
def site(python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    python("-m", "sphinx", "-q", "-W", ROOT / "docs", folder)
    return folder


@pytest.fixture
def browser():
    """The driver is named, or Selenium would download one."""
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("it needs Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def set_width(browser, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


@pytest.mark.slow
def test_in_a_browser(browser, site):
    set_width(browser, 1400)
    browser.get((site / "index.html").as_uri())
    browser.find_element(By.NAME, "q").send_keys("SSIMLoss\n")
    wait = WebDriverWait(browser, 30)
    wait.until(lambda page: page.find_element(By.LINK_TEXT, "mssim_torch.SSIMLoss")).click()
    signature = wait.until(lambda page: page.find_element(By.CSS_SELECTOR, "dt:target"))
    assert re.search(r"SSIMLoss\(.*window_size=11", signature.text, re.DOTALL)
    entry = signature.find_element(By.XPATH, "..")
    entry.find_element(By.LINK_TEXT, "ssim").click()
    assert wait.until(lambda page: page.find_element(By.CSS_SELECTOR, "dt:target + dd mfrac"))

    set_width(browser, 375)
    anchors = ""
    for page in site.rglob("*.html"):
        text = page.read_text("utf-8")
        assert not re.search(r'src="https?:', text), page
        anchors += text if page.parent.name == "reference" else ""
        browser.get(page.as_uri())
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 375, page
        assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)"), (
            page
        )
    assert all(f'id="{module}.{name}"' in anchors for module, name in PUBLIC)

"""The report in Chromium."""

import base64
import io
import json
import os
import re
import shutil

import numpy as np
import pandapower as pp
import pytest
from pypdf import PdfReader
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.profiles import clear_profiles
from tests import systems

NAME = "<b>x</b> </script>"


def open_chromium(width, height):
    browser, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (browser and driver):
        (pytest.fail if "PP_CPTS_NEEDS_BROWSER" in os.environ else pytest.skip)("Chromium or its driver is not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*flags.split(), "disable-sync", "disable-dev-shm-usage", *["no-sandbox"] * is_root]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    chromium = webdriver.Chrome(options, webdriver.ChromeService(driver))
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    return chromium


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    net, road = systems.town()
    pp_cpts.create_evcs(net, 2, "west", "Volt", 10, name=NAME)
    pp_cpts.update_demand(road, start="2024-06-12 17:00", choice=pp_cpts.ChargingChoice(220))
    result, path = pp_cpts.run_pricing_equilibrium(net, road, tariff=110), tmp_path_factory.mktemp("report") / "r.html"
    pp_cpts.write_report(path, net, road, result, compare=False)
    return path, result


@pytest.mark.parametrize("width", [1280, 375])
def test_the_slider_and_the_charts_work_offline(report, width):
    path, result = report
    with open_chromium(width, 800) as chromium:
        chromium.get(path.as_uri())
        slider, drawings = chromium.find_element(By.ID, "period"), []
        for period, key in enumerate((Keys.HOME, Keys.ARROW_RIGHT)):
            slider.send_keys(key)
            assert f"{17 + period}:00" in chromium.find_element(By.ID, "when").text
            assert f"{result.load_mw.loc[period].sum():.2f} MW" in chromium.find_element(By.ID, "state").text
            drawings.append(chromium.find_element(By.CSS_SELECTOR, "#map-0 .scatterlayer").get_attribute("innerHTML"))
        assert drawings[0] != drawings[1]

        point = chromium.find_element(By.CSS_SELECTOR, "#chart-1 .point")
        chromium.execute_script("arguments[0].scrollIntoView({block: 'center'})", point)
        ActionChains(chromium).move_to_element(point).pause(0.3).move_by_offset(2, 0).pause(0.3).perform()
        tip = chromium.find_element(By.CSS_SELECTOR, "#chart-1 .hoverlayer").get_attribute("textContent")
        assert f"{result.price.at[0, 'mall']:.1f}" in tip
        assert NAME in tip

        assert chromium.execute_script("return document.documentElement.scrollWidth") <= width
        assert chromium.get_log("browser") == []
        events = [json.loads(entry["message"])["message"] for entry in chromium.get_log("performance")]
        addresses = {event["params"]["request"]["url"] for event in events if event["method"].endswith("WillBeSent")}
        assert {address for address in addresses if not address.startswith("data:")} == {path.as_uri()}


@pytest.fixture(scope="module")
def failing(tmp_path_factory):
    """A day on which the line to two stations at one bus passes its own limit of 80%, and that only."""
    net, road = systems.town()
    clear_profiles(net)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [60] * 24)
    pp_cpts.update_demand(road, start="2024-06-12", profile=[1.0] * 24, choice=pp_cpts.ChargingChoice(220))
    peak_mw = pp_cpts.run_pricing_equilibrium(net, road, tariff=110).load_mw["depot"].max()
    systems.put_behind_weak_line(net, "depot", peak_mw / 0.9 / (3**0.5 * net.bus["vn_kv"].min()))
    net.line["max_loading_percent"] = 80.0
    pp_cpts.create_evcs(net, int(net.bus.index[-1]), "west", "Volt", 0.1, name="beside")
    pp.create_line_from_parameters(net, 0, 2, 3, 0.3, 0.2, 0, 1.0, in_service=False)
    with collecting_warnings():
        result = pp_cpts.run_pricing_equilibrium(net, road, tariff=110, max_risk=0.05)
    pp_cpts.write_report(path := tmp_path_factory.mktemp("report") / "r.html", net, road, result, compare=False)
    return path


def test_a_phones_first_screen_names_the_worst_element_and_the_map_marks_it_on_top(failing):
    with open_chromium(375, 667) as chromium:
        chromium.get(failing.as_uri())
        first = chromium.find_element(By.CSS_SELECTOR, ".card")
        sentence = first.find_element(By.TAG_NAME, "p")
        assert "bad" in first.get_attribute("class") and re.search(r"weak line.*% of the days.*\d\d:00", sentence.text)
        assert sentence.rect["y"] + sentence.rect["height"] < 667
        grid = chromium.find_elements(By.CSS_SELECTOR, ".map")[-1]
        traces = chromium.execute_script("return arguments[0].data", grid)
        assert traces[-1]["name"] == "fails or is at risk" and len(traces[-1]["x"]) == 1 and len(traces[0]["x"]) > 0
        assert "weak line" in grid.find_element(By.CSS_SELECTOR, ".annotation").get_attribute("textContent")
        dots = [place for own in traces if own.get("mode") == "markers+text" for place in zip(own["x"], own["y"])]
        assert len(set(dots)) == 3 and int(re.search(r"(\d+)% of its limit", chromium.page_source)[1]) > 100

        def width():
            return np.ptp(chromium.execute_script("return arguments[0].layout.xaxis.range", grid))

        before = width()
        chromium.find_elements(By.CSS_SELECTOR, "[data-move=in]")[-1].send_keys(Keys.ENTER)
        chromium.find_element(By.ID, "period").send_keys(Keys.END)
        assert width() == pytest.approx(before / 2, rel=0.05) and chromium.get_log("browser") == []


def test_the_printed_page_holds_every_period(failing):
    with open_chromium(1280, 800) as chromium:
        chromium.get(failing.as_uri())
        printed = chromium.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})["data"]
    text = " ".join(page.extract_text() for page in PdfReader(io.BytesIO(base64.b64decode(printed))).pages)
    for hour in range(24):  # in the tables of tariffs, prices and load
        assert len(re.findall(rf"{hour:02}:00(\s+\d+\.\d+){{3}}", text)) == 3

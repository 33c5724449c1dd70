"""The report in Chromium."""

import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import pp_cpts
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

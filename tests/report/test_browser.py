"""The report in Chromium."""

import base64
import io
import itertools
import json
import os
import re
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.transforms import Bbox
from pypdf import PdfReader
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.profiles import clear_profiles
from pp_cpts.report.atlas import map_data
from pp_cpts.report.page import Section, render_page
from pp_cpts.simulate.results.view import run_of
from tests import systems
from tests.report import pages

NAME = "<b>x</b> </script>"


def open_chromium(width, height):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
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
    resize(chromium, width, height)
    return chromium


def resize(chromium, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def printed_text(chromium):
    printed = chromium.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})["data"]
    return " ".join(page.extract_text() for page in PdfReader(io.BytesIO(base64.b64decode(printed))).pages)


@pytest.fixture(scope="module")
def shared_chromium():
    with open_chromium(1280, 800) as chromium:
        yield chromium


@pytest.fixture
def chromium(shared_chromium):
    """The one browser, with empty logs. No page may leave an error in them."""
    resize(shared_chromium, 1280, 800)
    shared_chromium.get_log("performance")
    yield shared_chromium
    assert shared_chromium.get_log("browser") == []


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    net, road = systems.town()
    pp_cpts.create_evcs(net, 2, "west", "Volt", 10, name=NAME)
    pp_cpts.update_demand(road, start="2024-06-12 17:00", choice=pp_cpts.ChargingChoice(220))
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=110)
    path = tmp_path_factory.mktemp("report") / "r.html"
    pp_cpts.write_report(path, net, road, result, compare=False)
    return path, result


@pytest.mark.parametrize("width", [1280, 360])
def test_the_slider_and_the_charts_work_offline(chromium, report, width):
    path, result = report
    resize(chromium, width, 800)
    chromium.get(path.as_uri())
    slider = chromium.find_element(By.ID, "period")
    drawings = []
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
    assert NAME in chromium.find_element(By.CSS_SELECTOR, ".labels").get_attribute("textContent")

    assert chromium.execute_script("return document.documentElement.scrollWidth") <= width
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
    path = tmp_path_factory.mktemp("report") / "r.html"
    pp_cpts.write_report(path, net, road, result, compare=False)
    return path


def test_a_phones_first_screen_names_the_worst_element_and_the_map_marks_it_on_top(chromium, failing):
    resize(chromium, 375, 667)
    chromium.get(failing.as_uri())
    first = chromium.find_element(By.CSS_SELECTOR, ".card")
    sentence = first.find_element(By.TAG_NAME, "p")
    assert "bad" in first.get_attribute("class") and re.search(r"weak line.*% of the days.*\d\d:00", sentence.text)
    assert sentence.rect["y"] + sentence.rect["height"] < 667
    grid = chromium.find_elements(By.CSS_SELECTOR, ".map")[-1]
    traces = chromium.execute_script("return arguments[0].data", grid)
    assert traces[-1]["name"] == "fails or is at risk" and len(traces[-1]["x"]) == 1
    assert traces[0]["name"] == "open" and len(traces[0]["x"]) > 0
    assert "weak line" in chromium.find_elements(By.CSS_SELECTOR, ".labels")[-1].get_attribute("textContent")
    (stations,) = [trace for trace in traces if trace.get("name") == "stations"]
    assert len(set(zip(stations["x"], stations["y"]))) == 3
    assert int(re.search(r"(\d+)% of its limit", chromium.find_element(By.ID, "state").text)[1]) > 100


def test_a_zoom_by_button_or_by_mouse_stays_when_the_period_changes(chromium, failing):
    chromium.get(failing.as_uri())
    grid = chromium.find_elements(By.CSS_SELECTOR, ".map")[-1]

    def width():
        return np.ptp(chromium.execute_script("return arguments[0].layout.xaxis.range", grid))

    whole = width()
    chromium.find_elements(By.CSS_SELECTOR, "[data-move=in]")[-1].send_keys(Keys.ENTER)
    chromium.find_element(By.ID, "period").send_keys(Keys.END)
    assert width() == pytest.approx(whole / 2, rel=0.05)
    chromium.execute_script("arguments[0].scrollIntoView({block: 'center'})", grid)
    ActionChains(chromium).click_and_hold(grid).move_by_offset(50, 50).move_by_offset(50, 50).release().perform()
    chromium.find_element(By.ID, "period").send_keys(Keys.HOME)
    assert width() == pytest.approx(whole / 2 * 100 / min(grid.size.values()), rel=0.1)


def test_the_slider_and_its_label_agree_after_going_back(chromium, failing, report):
    chromium.get(failing.as_uri())
    chromium.find_element(By.ID, "period").send_keys(Keys.END, Keys.ARROW_LEFT)
    chromium.execute_script("addEventListener('unload', () => {})")  # so the page is loaded anew, and not from a cache
    chromium.get(report[0].as_uri())
    chromium.back()
    period = int(chromium.find_element(By.ID, "period").get_property("value"))
    assert chromium.find_element(By.ID, "when").text == f"{period:02}:00"


def test_the_printed_page_holds_every_period(chromium, failing):
    chromium.get(failing.as_uri())
    text = printed_text(chromium)
    for hour in range(24):  # in the tables of tariffs, prices and load
        assert len(re.findall(rf"{hour:02}:00( +\d+\.\d+){{3}}", text)) == 3


def test_ten_long_names_lose_no_column_on_paper(chromium, tmp_path):
    net = systems.feeder()
    names = [f"Schnellladeparkgesellschaft Offenburg {number} Autobahnraststaette" for number in range(10)]
    for name in names:
        pp_cpts.create_evcs(net, 1, "node", "Volt", 10, name=name)
    load_mw = pd.DataFrame([np.arange(101, 111) / 1000], columns=names)
    chromium.get(pages.Page(net, None, pp_cpts.run_soc_opf(net, load_mw)).saved(tmp_path).as_uri())
    text = printed_text(chromium)
    assert [value for value in load_mw.iloc[0] if f"{value:.3f}" not in text] == []
    chromium.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    resize(chromium, 700, 800)  # an A4 page within its margins
    chromium.execute_script("dispatchEvent(new Event('beforeprint'))")
    widths = [table.size["width"] for table in chromium.find_elements(By.TAG_NAME, "table")]
    chromium.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert 0 < max(widths) <= 700


def test_labels_of_marks_and_new_lines_do_not_cover_each_other(chromium, tmp_path):
    net, result = pages.dispatch()
    marks = pages.crowded_marks()
    page = render_page(Section(), map_data(run_of(result), net, marks), title="", scope="", messages=[])
    (tmp_path / "map.html").write_bytes(page)
    for width, event in ((1280, "resize"), (360, "resize"), (1280, "beforeprint")):
        resize(chromium, width, 800)
        chromium.get((tmp_path / "map.html").as_uri())
        chromium.execute_script("dispatchEvent(new Event(arguments[0]))", event)
        labels = chromium.find_elements(By.CSS_SELECTOR, ".label")
        assert [label.get_attribute("textContent") for label in labels] == [mark.label for mark in marks]
        boxes = [Bbox.from_bounds(*(label.rect[side] for side in ("x", "y", "width", "height"))) for label in labels]
        assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
        assert all(box.x0 >= 0 and box.x1 <= width for box in boxes)
    traces = chromium.execute_script("return document.querySelector('.map').data")
    assert [len(trace["x"]) for trace in traces if trace.get("name") == "new lines"] == [3]

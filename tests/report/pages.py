"""Reading a page without a browser, and the small studies that the report's tests share."""

import functools
import html
import json
import re
from typing import NamedTuple

import pandapower as pp
import pandas as pd

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.profiles import clear_profiles
from pp_cpts.report.html import render_report
from pp_cpts.report.marks import Mark, MarkStyle, NewLine
from tests import systems

HOURS = [f"{hour}:00" for hour in range(24)]
NORTH = "Supercharger Offenburg Nord Parkplatz"
SOUTH = "Supercharger Offenburg Süd Parkplatz"


class ReadCard(NamedTuple):
    tone: str
    title: str
    text: str


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", markup)).split())


class Page:
    def __init__(self, net, road, result, compare=False):
        self.content = render_report(net, road, result, compare=compare)
        self.body, _, scripts = self.content.decode().partition("<body>")[2].partition("<script")
        self.text = text_of(self.body)
        self.data = json.loads(re.search('id="data">(.*?)</script>', scripts)[1])
        self.map = self.data["map"]
        cards = re.findall(r'(?s)<section class="card (\w+)">\s*<h3>(.*?)</h3>(.*?)</section>', self.body)
        self.cards = [ReadCard(tone, text_of(title), text_of(text)) for tone, title, text in cards]

    def card(self, words):
        (card,) = [card for card in self.cards if words in card.title]
        return card

    def table(self, title):
        markup = re.search(rf"(?s)<summary>{re.escape(title)}</summary>(.*?)</details>", html.unescape(self.body))[1]
        rows = re.findall("(?s)<tr>(.*?)</tr>", markup)
        header, *cells = ([text_of(cell) for cell in re.findall("(?s)<t[hd][^>]*>(.*?)</t[hd]>", row)] for row in rows)
        return pd.DataFrame(cells, columns=header).set_index(header[0])

    def chart(self, start):
        """Find a chart by the start of its title, and give that title with the chart."""
        titles = map(text_of, re.findall('<figcaption>(.*?)</figcaption><div class="chart"', self.body))
        return next((title, chart) for title, chart in zip(titles, self.data["charts"]) if title.startswith(start))

    def marked(self, style):
        return [text for marks in self.map["panels"][-1]["marks"] if marks["name"] == style for text in marks["texts"]]

    def saved(self, folder):
        (folder / "report.html").write_bytes(self.content)
        return folder / "report.html"


def quietly(function, *arguments, **options):
    with collecting_warnings():
        return function(*arguments, **options)


@functools.cache
def three_days():
    """Lines may carry 50%. The transformer is fullest on the first day, and the second breaks a line's limit."""
    net = systems.street()
    clear_profiles(net)
    net.line["max_loading_percent"] = 50.0
    at_transformer = pp.create_load(net, 1, 0.0)
    time = pd.date_range("2024-06-12", periods=72, freq="h")
    for load, hour, peak_mw in ((at_transformer, 12, 0.17), (2, 24 + 18, 0.08)):
        p_mw = pd.Series(0.01, time)
        p_mw.iloc[hour] = peak_mw
        pp_cpts.set_profile(net, "load", "p_mw", p_mw.to_frame(load))
    return net, pp_cpts.run_timeseries(net, None, 90, "2024-06-12", "2024-06-15", audit=False)


@functools.cache
def dispatch():
    """A line at 343%, and 20 kW behind an open switch."""
    net = systems.street()
    clear_profiles(net)
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.runpp(net, numba=False)
    net.line.loc[1, "max_i_ka"] = net.res_line.at[1, "i_ka"] / 3.43
    return net, quietly(pp_cpts.run_soc_opf, net, soft_limits=True)


@functools.cache
def limited_day():
    """Regulated prices under which drivers want more than one station may draw, in the second of three periods."""
    net, road = systems.town()
    clear_profiles(net)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [60] * 3)
    pp_cpts.create_evcs(net, 20, "south", "Ampere", 12, name=NORTH)
    pp_cpts.create_evcs(net, 20, "south", "Ampere", 12, name=SOUTH)
    pp_cpts.update_evcs(net, "depot", max_draw_mw=5)
    limits_mw = pd.DataFrame({0: [float("inf"), 0.02, float("inf")], 1: [5, 5, 2.8]})
    pp_cpts.set_profile(net, "evcs", "max_draw_mw", limits_mw)
    pp_cpts.update_demand(road, start="2024-06-12 17:00", profile=[1.0, 0.6, 1.0], choice=pp_cpts.ChargingChoice(220))
    result = quietly(pp_cpts.run_pricing_equilibrium, net, road, tariff=110, game="regulated")
    result.risk = quietly(pp_cpts.assess_risk, net, result, runs=20)
    return net, road, result


@functools.cache
def night_charging():
    """Cars that all wait for midnight, beside an unrelated line that is fuller than anything they load."""
    net = systems.street()
    net.bus["min_vm_pu"] = 0.96
    far_bus = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, 0, far_bus, 0.1, 0.1, 0.1, 0, 0.3 / 0.91 / (20 * 3**0.5), name="unrelated")
    pp.create_load(net, far_bus, 0.3)
    stays = [(f"2024-06-12 {8 + number}:00", 22 - number, 11, 4) for number in range(12)]
    pp_cpts.create_wallboxes(net, systems.sessions(*stays), power_kw=11, behaviour="cheapest", random_delay_min=0)
    return net, quietly(pp_cpts.run_timeseries, net, None, systems.NIGHT, "2024-06-12", "2024-06-14")


@functools.cache
def stations_and_wallboxes():
    """One day as a long run, under a network company's sheet, with a station whose limit curtails."""
    net, road = systems.village()
    clear_profiles(net)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", pd.Series(60.0, HOURS))
    pp_cpts.update_evcs(net, "mall", max_draw_mw=0.1)
    pp_cpts.update_demand(road, start="2024-06-12", profile=[0.7] * 24, choice=pp_cpts.ChargingChoice(220))
    pp_cpts.create_wallboxes(net, systems.sessions(("2024-06-12 10:00", 8, 400, 4)), power_kw=100)
    sheet = pp_cpts.Tariff(50, wholesale=True)
    options = {"game": "regulated", "audit": False}
    return net, road, quietly(pp_cpts.run_timeseries, net, road, sheet, "2024-06-12", "2024-06-13", **options)


def crowded_marks():
    """Marks of every kind on the net of `dispatch`, many of them at one place."""
    style = MarkStyle("measure", "#1f5fa8", "square")
    elements = [("bus", 2)] * 5 + [("line", 0), ("line", 1), ("trafo", 0), ("switch", 0), ("load", 2)]
    marks = [
        Mark(element, index, f"measure {rank} on {element}", style) for rank, (element, index) in enumerate(elements)
    ]
    return [*marks, NewLine(1, 4, "a new feeder", style)]

import json
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pp_cpts
from pp_cpts import plot
from pp_cpts.core.errors import collecting_warnings
from tests import systems


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_report_answers_first_works_offline_and_keeps_names_as_text(tmp_path, town):
    net, road = town
    pp_cpts.create_evcs(net, 2, "west", r"$\x$ </script>", 10, name="<b>x")
    result, flat = (pp_cpts.run_pricing_equilibrium(net, road, tariff=tariff, effort=0) for tariff in (100, 120))
    pp_cpts.write_report(tmp_path / "report.html", net, road, result)
    page = Page(tmp_path / "report.html")
    assert "b" not in page.tags
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("</script>") == 3
    assert "<b>x" in page.text
    assert page.addresses == ["data:,"]
    answer = page.text.partition("Road, stations and feeders")[0]
    assert f"Against a flat tariff of 120, the DSO loses {flat.dso_profit - result.dso_profit:.0f}" in answer
    assert re.search("(?s)The grid holds.*The prices are an equilibrium", answer)


def test_the_report_says_when_the_grid_fails(tmp_path, town):
    net, road = town
    systems.put_behind_weak_line(net, "depot", 0.005)
    with pytest.warns(pp_cpts.ConvergenceWarning):
        result = pp_cpts.run_pricing_equilibrium(net, road, tariff="flat", effort=0)
    pp_cpts.write_report(tmp_path / "report.html", net, road, result, compare=False)
    assert re.search(r"(?s)The grid does not hold.*weak line", Page(tmp_path / "report.html").text)


def test_a_report_replaces_no_other_file(tmp_path, town, town_result):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(pp_cpts.InputError, match="is no report"):
        pp_cpts.write_report(tmp_path / "index.html", *town, town_result)


def test_charts_draw_the_results_numbers_on_the_given_axes(town_result):
    for draw, values in (
        (plot.tariffs, town_result.tariff["mall"]),
        (plot.prices, town_result.price["mall"]),
        (plot.profits, town_result.history["dso_profit"]),
    ):
        ax = plt.subplots()[1]
        assert draw(town_result, ax=ax) is ax
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), values)
    heights = [bar.get_height() for bar in plot.loads(town_result).patches]
    assert heights == pytest.approx(town_result.load_mw.T.to_numpy().ravel())


def test_maps_need_no_coordinates(town, town_result):
    net, road = town
    net.bus["geo"] = None
    road_ax, grid_ax = plot.system(net, road, town_result, period=1)
    assert len(road_ax.collections[0].get_segments()) == 8
    assert grid_ax.collections[0].get_array().max() == town_result.grid.line_loading_percent.loc[1].max()
    assert len(road_ax.figure.artists) == 2


def test_low_voltages_on_unrated_lines_and_a_sites_equipment_are_shown(tmp_path, town):
    net, road = town
    net.bus.loc[1:, "min_vm_pu"] = 0.9
    pp_cpts.set_profile(net, "load", "scaling", [0.9, 1.3])
    pp_cpts.update_evcs(net, "mall", battery_mw=0.05, battery_mwh=0.1, max_draw_mw=0.2)
    pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
    with collecting_warnings():
        result = pp_cpts.run_pricing_equilibrium(net, road, tariff=110)
    pp_cpts.write_report(tmp_path / "report.html", net, road, result, compare=False)
    text = Page(tmp_path / "report.html").text
    data = json.loads(re.search(r'id="data">(.*?)</script>', (tmp_path / "report.html").read_text("utf-8"))[1])
    grid = data["map"]["panels"][-1]
    assert sorted(grid["markNames"]) == sorted(f"bus {bus}" for bus in result.violations["index"].unique())
    assert len(grid["markNames"]) > 10 and len(grid["opened"]) == 5 and "no line has a rating that matters" in text
    assert [line["y0"] for line in data["charts"][4]["layout"]["shapes"]] == [0.9, 1.1]
    assert re.search(rf"(?s)its limit, MW.*mall{result.draw_mw['mall'].max():.3f}0.2000.0500.100", text)

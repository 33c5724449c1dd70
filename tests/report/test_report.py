"""What the pages say, read without a browser."""

import copy
import dataclasses
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.report.words import distinct_labels, percentage
from tests import systems
from tests.cli.test_cli import call
from tests.report import pages
from tests.report.pages import Page, quietly


class Markup(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.text += data


def test_the_report_answers_first_works_offline_and_keeps_names_as_text(tmp_path, town):
    net, road = town
    pp_cpts.create_evcs(net, 2, "west", r"$\x$ </script>", 10, name="<b>x")
    result, flat = (pp_cpts.run_pricing_equilibrium(net, road, tariff=tariff, effort=0) for tariff in (100, 120))
    pp_cpts.write_report(tmp_path / "report.html", net, road, result)
    page = Markup(tmp_path / "report.html")
    assert "b" not in page.tags
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("</script>") == 3
    assert "<b>x" in page.text
    assert page.addresses == ["data:,"]
    answer = page.text.partition("Road, stations and feeders")[0]
    assert f"Against a flat tariff of 120, the DSO loses {flat.dso_profit - result.dso_profit:.2f}" in answer
    assert re.search("(?s)The grid holds.*The prices are an equilibrium", answer)


def test_the_report_says_when_the_grid_fails(tmp_path, town):
    net, road = town
    systems.put_behind_weak_line(net, "depot", 0.005)
    with pytest.warns(pp_cpts.ConvergenceWarning):
        result = pp_cpts.run_pricing_equilibrium(net, road, tariff="flat", effort=0)
    pp_cpts.write_report(tmp_path / "report.html", net, road, result, compare=False)
    assert re.search(r"(?s)The grid does not hold.*weak line", Markup(tmp_path / "report.html").text)


def test_a_report_replaces_no_other_file(tmp_path, town, town_result):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(pp_cpts.InputError, match="is no report"):
        pp_cpts.write_report(tmp_path / "index.html", *town, town_result)


def test_what_has_no_report_or_does_not_belong_to_the_result_is_refused(tmp_path, town, town_result):
    net, road = town
    path = tmp_path / "report.html"
    with pytest.raises(pp_cpts.InputError, match="Set it as the `risk`"):
        pp_cpts.write_report(path, net, road, pages.limited_day()[2].risk)
    with pytest.raises(pp_cpts.InputError, match="another net"):
        pp_cpts.write_report(path, systems.street(), road, town_result)
    with pytest.raises(pp_cpts.InputError, match="flat has other periods or stations"):
        pp_cpts.write_report(path, net, road, town_result, flat=pages.limited_day()[2])
    road.add_edge("west", "east", free_flow_min=5, capacity_vph=100)
    with pytest.raises(pp_cpts.InputError, match="another road"):
        pp_cpts.write_report(path, net, road, town_result)
    assert not path.exists()


def test_low_voltages_on_unrated_lines_and_a_sites_equipment_are_shown(town):
    net, road = town
    net.bus.loc[1:, "min_vm_pu"] = 0.9
    pp_cpts.set_profile(net, "load", "scaling", [0.9, 1.3])
    pp_cpts.update_evcs(net, "mall", battery_mw=0.05, battery_mwh=0.1, max_draw_mw=0.2)
    pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
    result = quietly(pp_cpts.run_pricing_equilibrium, net, road, tariff=110)
    page = Page(net, road, result)
    marked = page.marked("fails or is at risk")
    assert sorted(marked) == sorted(f"bus {bus}" for bus in result.violations["index"].unique()) and len(marked) > 10
    assert len(page.map["panels"][-1]["opened"]) == 5 and "no line has a rating that matters" in page.text
    assert [line["y0"] for line in page.chart("Voltages")[1]["layout"]["shapes"]] == [0.9, 1.1]
    assert page.table("Limits on the draw").at["mall", "limit then, MW"] == "0.200"
    assert page.table("Batteries and PV").loc["mall"].tolist()[:3] == [
        f"{result.draw_mw['mall'].max():.3f}",
        "0.050",
        "0.100",
    ]


def test_a_long_runs_charts_measure_each_element_against_its_own_limit():
    net, result = pages.three_days()
    page = Page(net, None, result)
    highest_percent = 2 * result.line_loading_percent[0].max()  # the line may carry 50%
    assert result.line_loading_percent.max(axis=None) < 100 < highest_percent
    for title in ("The nearest limits", "Duration of the nearest limits"):
        _, chart = page.chart(title)
        (curve,) = [trace["y"] for trace in chart["data"] if trace["name"] == "line 0, loading"]
        assert max(curve) == pytest.approx(highest_percent) and chart["layout"]["shapes"][0]["y0"] == 100
    assert np.max(page.chart("The nearest limit, by day")[1]["data"][0]["z"]) == round(highest_percent, 1)
    assert page.marked("fails or is at risk") == ["line 0", "line 1"]


def test_the_map_the_charts_and_the_table_name_one_worst_day():
    net, result = pages.three_days()
    assert result.days["max_loading_percent"].idxmax().day == 12  # on which nothing breaks
    page = Page(net, None, result)
    assert "13 June" in page.map["title"] and page.map["periods"][page.map["first"]] == "18:00"
    assert "13 June" in page.chart("The nearest limits")[0] and "13 June" in page.chart("Voltages")[0]
    assert page.table("The worst days").index[0] == "Thu 13 Jun 2024"


def test_a_long_run_says_whether_it_had_an_audit():
    net, result = pages.three_days()
    assert Page(net, None, result).card("none is audited").tone == "plain"
    net, result = pages.night_charging()
    assert "checked 2 days" in Page(net, None, result).card("Every day is solved").text


def test_a_new_peak_is_judged_limit_by_limit_with_the_time_of_each():
    net, result = pages.night_charging()
    on_arrival = copy.deepcopy(net)
    pp_cpts.update_wallboxes(on_arrival, behaviour="immediate")
    before = quietly(pp_cpts.run_timeseries, on_arrival, None, systems.NIGHT, "2024-06-12", "2024-06-14", audit=False)
    assert result.figures["max_loading_percent"] == pytest.approx(before.figures["max_loading_percent"])
    page = Page(net, None, result)
    card = page.card("makes a new peak")
    assert card.tone == "bad" and f"Bus 4 reaches {result.vm_pu[4].min():.4f} pu" in card.text
    now, earlier = (run.trafo_loading_percent[0] for run in (result, before))
    assert f"{now.max():.1f}% (limit 100%) at {now.idxmax():%H:%M}" in card.text
    assert f"would reach {earlier.max():.1f}% at {earlier.idxmax():%H:%M}" in card.text
    assert not page.table("New peaks").index.str.contains("unrelated").any()


def test_stations_and_wallboxes_each_have_their_own_money_and_energy():
    net, road, result = pages.stations_and_wallboxes()
    from_stations = 50 * result.draw_mw.sum().sum()
    text = Page(net, road, result).card("money").text
    assert f"{from_stations:.0f} from the stations and {50 * 0.4:.2f} from the wallboxes" in text
    net, result = pages.night_charging()
    assert Page(net, None, result).table("The worst days")["charged at wallboxes, MWh"].tolist() == ["0.132", "0.000"]


def test_a_limit_on_the_draw_is_shown_in_its_tightest_period():
    net, road, result = pages.limited_day()
    table = Page(net, road, result).table("Limits on the draw")
    assert table.iloc[:, :3].to_numpy().tolist() == [
        ["18:00", "0.020", f"{result.draw_mw.at[1, 'mall']:.3f}"],
        ["19:00", "2.800", f"{result.draw_mw.at[2, 'depot']:.3f}"],
    ]


def test_cards_agree_on_curtailment_and_the_map_marks_its_stations():
    net, road, day = pages.limited_day()
    page = Page(net, road, day)
    assert f"{day.risk.curtailed_mwh / day.risk.energy_mwh:.1%} of the energy" in page.cards[0].title
    assert f"{day.draw_mw.at[1, 'mall'] - 0.02:.3f} of the" in page.cards[0].text
    assert page.card("The grid holds") and page.card("The replay breaks no limit") and "at risk on" not in page.text
    assert page.marked("curtailed") == [f"{day.risk.curtailed_mwh:.3f} MWh curtailed at mall"]
    assert page.table("Stations in the replay").at["mall", "curtailed, MWh"] == f"{day.risk.curtailed_mwh:.3f}"

    net, road, days = pages.stations_and_wallboxes()
    page = Page(net, road, days)
    curtailed_mwh = days.figures["curtailed_mwh"]
    assert f"{curtailed_mwh / (curtailed_mwh + days.figures['energy_mwh']):.1%} of the energy" in page.cards[0].title
    assert len(page.marked("curtailed")) == 1


def test_a_risk_without_a_table_of_stations_still_has_its_page():
    net, road, day = pages.limited_day()
    older = copy.copy(day)
    older.risk = dataclasses.replace(day.risk, stations=pd.DataFrame())
    page = Page(net, road, older)
    assert "Stations in the replay" not in page.text and len(page.marked("curtailed")) == 1


def test_a_dispatch_has_a_report_whose_slider_tells_any_loading(tmp_path):
    net, result = pages.dispatch()
    page = Page(net, None, result)
    assert "343% of its limit" in page.map["states"][0] and page.map["panels"][0]["layers"][0]["percent"][0][0] == 343
    pp_cpts.save_result(tmp_path, result, net)
    assert call("report", tmp_path)[0] == 0
    assert page.cards[0].title in (tmp_path / "report.html").read_text("utf-8")


def test_unsupplied_load_is_in_the_verdict_and_on_the_map():
    net = systems.feeder()
    pp.create_load(net, 2, 0.93)
    net.line.loc[1, "in_service"] = False
    dispatch = quietly(pp_cpts.run_soc_opf, net)
    days = quietly(pp_cpts.run_timeseries, net, None, 90, "2024-06-12", "2024-06-14", audit=False)
    for result, energy in ((dispatch, "0.930"), (days, "44.6")):
        page = Page(net, None, result)
        assert page.cards[0][:2] == ("bad", f"The grid keeps its limits, but {energy} MWh of load are unsupplied")
        assert page.marked("unsupplied") == ["bus 2: unsupplied"]


def test_a_decision_names_unsupplied_load_and_labels_its_measures():
    net = systems.street()
    net.line.loc[0, "max_i_ka"] = 0.04
    net.line.loc[2, "in_service"] = False
    options = {"remedies": ["reinforcement"], "runs": 2, "sensitivity": False}
    comparison = quietly(pp_cpts.compare_remedies, net, None, 90, "2024-06-12", "2024-06-13", **options)
    page = Page(net, None, comparison)
    assert "0.278 MWh of load are unsupplied" in page.card("The problem").text  # 20 kW, times the day's profile
    assert "good" not in [card.tone for card in page.cards]
    assert [text.partition(":")[0] for text in page.marked("reinforcement")] == ["line 0"]
    assert [label.get_text() for label in pp_cpts.plot.remedy_map(net, comparison).texts] == page.marked(
        "reinforcement"
    )
    plt.close("all")


def test_a_period_without_a_power_flow_is_named():
    net = systems.street()
    pp_cpts.set_profile(net, "load", "scaling", pd.Series([1.0] * 23 + [100.0], pages.HOURS))
    page = Page(net, None, quietly(pp_cpts.run_timeseries, net, None, 90, "2024-06-12", "2024-06-14"))
    assert "has no solution" in page.card("does not hold").text and "no solution" in page.map["states"][23]
    assert not re.search(r"\b(nan|inf)\b", page.text)


def test_a_voltage_at_risk_has_enough_digits_and_says_which_way():
    net = systems.feeder()
    pp.create_sgen(net, 2, 0.8)
    pp.runpp(net, numba=False)
    net.bus["max_vm_pu"] = 1.0003
    result = quietly(pp_cpts.run_soc_opf, net, soft_limits=True)
    result.risk = pp_cpts.assess_risk(net, result, runs=1)
    row = Page(net, None, result).table("Elements at risk").loc["bus 2"]
    assert row.tolist()[:3] == ["overvoltage, pu", f"{net.res_bus.at[2, 'vm_pu']:.5f}", "1.0003"]


@pytest.mark.parametrize("study", ["three_days", "dispatch", "limited_day", "night_charging", "stations_and_wallboxes"])
def test_pages_use_plain_words(study):
    net, *road, result = getattr(pages, study)()
    text = Page(net, *(road or [None]), result).text
    assert set(re.findall(r"\b[a-z]+_[a-z_]+\b(?!=)", text)) == {"pp_cpts"}  # but for arguments that a note advises
    assert not re.search(r"(?<![\d.,])1 (days|stations|periods|wallboxes|operators)|\b0 stations|\bnan\b", text)


def test_declared_stations_are_on_the_grids_map_and_have_no_prices(town):
    net, road = town
    pp_cpts.update_demand(road, start="2024-06-12 17:00")
    pp_cpts.create_evcs(net, 2, name="trucks", n_chargers=4, power_kw=400, energy_mwh_per_year=2000)
    result = quietly(pp_cpts.run_pricing_equilibrium, net, road, tariff=110, effort=0)
    page = Page(net, road, result, compare=True)
    assert [panel["stationOfSite"] for panel in page.map["panels"]] == [[0, 1], [0, 1, 2]]
    assert [trace["name"] for trace in page.chart("Prices")[1]["data"]] == ["mall", "depot"]
    saved = 10 * result.stations.at["trucks", "energy_mwh"]  # against the flat tariff of 120
    assert f"declared stations gain {saved:.2f}" in page.card("Who gains").text and " nan" not in page.text
    assert len(pp_cpts.plot.system(net, road, result)[0].figure.artists) == len(pp_cpts.plot.prices(result).lines) == 2
    plt.close("all")

    alone = systems.feeder()
    pp_cpts.create_evcs(alone, 2, name="trucks", n_chargers=4, power_kw=400, energy_mwh_per_year=2000)
    week = pp_cpts.run_timeseries(alone, None, 35, "2024-06-10", "2024-06-12", audit=False)
    text = Page(alone, None, week).card("money").text
    assert text.endswith(f"The DSO takes in {35 * week.figures['energy_mwh']:,.0f} from the stations.")
    assert "nan" not in text


def test_a_loss_against_the_flat_tariff_is_called_one(town, town_result):
    worse = copy.copy(town_result)
    worse.figures = town_result.figures.copy()
    worse.figures["gain_over_flat"] = -220.0
    assert "The DSO is 220 worse off" in Page(*town, worse).card("Who gains").text
    assert [percentage(share) for share in (0, 0.0002, 0.25)] == ["0.0%", "under 0.1%", "25.0%"]


@pytest.mark.parametrize(
    "names",
    [
        [pages.NORTH, pages.SOUTH, "mall"],
        [f"supercharger_offenburg_{number}_parkplatz_an_der_autobahn" for number in range(12)],
        [f"{'a' * 30}{middle}{'z' * 30}" for middle in "12"],
        [pages.NORTH, f"{pages.NORTH} 2", 7],
    ],
)
def test_shortened_names_can_be_told_apart(names):
    assert len(set(distinct_labels(names, 18).values())) == len(names)


def test_the_map_labels_stations_by_what_sets_them_apart():
    labels = Page(*pages.limited_day()).map["panels"][0]["labels"]
    assert [label["lines"] for label in labels[2:]] == [["…Offenburg Nord Parkplatz"], ["…Offenburg Süd Parkplatz"]]

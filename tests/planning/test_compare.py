import base64
import io
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import loky
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pypdf import PdfReader
from selenium.webdriver.common.by import By

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.core.findings import Finding, Findings, Status
from pp_cpts.planning.comparison.relief import Batteries, Curtailment
from pp_cpts.planning.comparison.remedies import REMEDIES
from pp_cpts.simulate.results.view import run_on
from tests.cli.test_cli import call
from tests.planning.checks import DAY, HOURS, holds, parks, run_days
from tests.report.test_browser import open_chromium
from tests.systems import NIGHT, street

QUICK = DAY | {"runs": 200, "tolerance_h_per_year": 5}
OWN = {
    "<b>cap</b>": {"stations": {"mall": {"max_draw_mw": 0.7}}, "investment": 1000, "years": 10},
    "faulty": {"tariff": "dlmp"},
}


@pytest.fixture(scope="module")
def comparison():
    net, road = parks()
    before = pp.to_json(net), repr(road.graph)
    found = pp_cpts.compare_remedies(net, road, 100, **QUICK, remedies=OWN, sensitivity=False)
    assert (pp.to_json(net), repr(road.graph)) == before
    return found


def test_each_row_is_what_the_public_functions_give(comparison):
    (net, road), table, details = parks(), comparison.table, comparison.details
    assert table.index.tolist() == ["nothing", "reinforcement", "flexible_connection", "battery", "time_of_use", *OWN]
    today = run_days(net, road, 100)
    for name, remedied_net, tariff in (
        ("nothing", net, 100),
        ("reinforcement", details["reinforcement"].net, 100),
        ("time_of_use", net, details["time_of_use"]),
    ):
        result = run_days(remedied_net, road, tariff)
        annuity = details[name].annual_cost if name == "reinforcement" else 0
        lost = 365.25 * (today.figures["welfare"] - result.figures["welfare"])
        assert table.at[name, "overload_h"] == pp_cpts.assess_risk(remedied_net, result, 200).overload_h
        assert table.at[name, "annual_cost"] == pytest.approx(annuity + lost, abs=1e-3)
        assert table.at[name, "network_revenue"] == pytest.approx(today.figures["network_revenue"], rel=0.005)
    assert comparison.who_pays.sum(axis=1, skipna=False).equals(table["annual_cost"].rename(None))
    assert comparison.best == table["annual_cost"][table["overload_h"] <= 5 / 365.25].idxmin() and comparison.converged


def test_curtailed_energy_costs_what_it_was_worth_and_a_battery_its_annuity(comparison):
    table, figures = comparison.table, comparison.today.figures
    worth = figures["mean_price"] - 80 + figures["driver_surplus"] / figures["energy_mwh"]
    flexible, (power_mw, energy_mwh) = table.loc["flexible_connection"], comparison.details["battery"].sum()
    assert comparison.details["flexible_connection"] == ["mall"] and flexible["overload_h"] == 0
    assert flexible["annual_cost"] == pytest.approx(
        365.25 * flexible["curtailed_mwh"] * worth + 5000 * 0.129505, rel=1e-4
    )
    assert table.at["battery", "annual_cost"] == pytest.approx(
        (15e4 * power_mw + 3e5 * energy_mwh) * 0.096342, rel=1e-4
    )
    assert table.at["<b>cap</b>", "curtailed_mwh"] > flexible["curtailed_mwh"] > 0 and table.at["battery", "holds"]


def test_a_remedy_that_fails_is_a_row_with_its_reason(comparison):
    table = comparison.table
    assert "needs a fixed one" in table.at["faulty", "reason"] and np.isnan(table.at["faulty", "annual_cost"])
    assert re.match(r"It leaves [\d.]+ h of overload, mostly at line 1", table.at["nothing", "reason"])
    assert (table["holds"] == (table["reason"] == "")).all() and "- faulty: tariff is 'dlmp'" in comparison.summary()
    with pytest.raises(pp_cpts.InputError, match="Did you mean 'battery'"):
        pp_cpts.compare_remedies(*parks(), 100, **DAY, remedies=["batery"])


def test_curtailment_and_a_battery_relieve_just_enough_for_pandapower(comparison):
    net, road = parks(0.035)
    days = run_days(net, road, 100)
    (snapshots,) = run_on(net, days).at_mean_load()
    rows, after = Curtailment.sized(snapshots).respond(snapshots, broken := snapshots.violations())
    assert 18 in rows and np.array_equal(after.draw_mw[:, 1], snapshots.draw_mw[rows, 1])
    with collecting_warnings():
        at_period = pp_cpts.net_at_period(net, days.day(DAY["start"]), 18)
    for more_mw, fits in ((0, True), (0.001, False)):
        at_period.load.loc[at_period.load["evcs"] == "mall", "p_mw"] = after.draw_mw[rows == 18, 0] + more_mw
        assert holds(at_period, 1e-4) == fits
    cut_mw, battery = snapshots.draw_mw[rows, 0] - after.draw_mw[:, 0], Batteries.sized(snapshots, 1.0)
    assert battery.respond(snapshots, broken)[1].violations().empty
    assert [*battery.power_mw, *battery.deepest_mwh] == pytest.approx([cut_mw.max(), cut_mw.sum()], rel=0.01)
    half = Batteries(battery.buses, battery.power_mw, battery.deepest_mwh / 2, 1.0)
    assert 0 < half.respond(snapshots, broken)[1].violations()["period"].nunique() < len(rows)


def test_any_executor_gives_the_same_table_and_other_drivers_are_tried(comparison):
    some = ["flexible_connection", "battery", "reinforcement"]
    for executor, names in ((loky.ProcessPoolExecutor(1), some), (ThreadPoolExecutor(2), some[:1])):
        with executor:
            other = pp_cpts.compare_remedies(
                *parks(), 100, **QUICK, remedies=names, sensitivity=names != some, executor=executor
            )
        pd.testing.assert_frame_equal(other.table, comparison.table.loc[other.table.index], rtol=1e-6)
    hours = other.sensitivity["overload_h"].xs("nothing", level="remedy")
    assert hours.index.tolist() == ["as given", "more responsive", "less responsive"] and hours.nunique() == 3
    assert (
        other.best_holds
        and "The choice holds for more responsive and for less responsive drivers" in other.summary().replace("\n", " ")
    )


def test_ctrl_c_keeps_the_finished_rows(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setitem(REMEDIES, "battery", interrupt)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="Ctrl-C"):
        found = pp_cpts.compare_remedies(
            *parks(), 100, **QUICK, remedies=["flexible_connection", "battery"], sensitivity=False
        )
    assert (
        found.best == "flexible_connection" and not found.converged and "Ctrl-C" in found.table.at["battery", "reason"]
    )


def test_a_fault_names_its_remedy_and_warns_only_if_it_casts_doubt(monkeypatch):
    def with_fault(status, cause):
        def remedy(baseline):
            run = replace(baseline.run, findings=Findings([Finding.fault(status, cause)]))
            return replace(REMEDIES["nothing"](baseline), run=run)

        return remedy

    monkeypatch.setitem(REMEDIES, "battery", with_fault(Status.LIMITS_BROKEN, "a limit is broken"))
    monkeypatch.setitem(REMEDIES, "reinforcement", with_fault(Status.SOLVER_FAILED, "a solver failed"))
    with pytest.warns(pp_cpts.ConvergenceWarning) as warnings:
        found = pp_cpts.compare_remedies(
            street(), None, 100, **DAY, remedies=["reinforcement", "battery"], runs=2, sensitivity=False
        )
    doubt = "Not converged: a solver failed. That concerns 'reinforcement'."
    assert [str(warning.message) for warning in warnings] == [doubt]
    assert found.messages[:2] == [doubt, "A limit is broken. That concerns 'battery'."]
    assert not found.converged


def test_wallboxes_get_dimming_and_the_command_line_takes_costs_from_the_study(tmp_path):
    pp_cpts.create_wallboxes(net := street(), "home", [2, 3, 4] * 10, behaviour="cheapest")
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", pd.Series(80, HOURS))
    pp_cpts.save_study(study := tmp_path / "study", net, None, {"tariff": NIGHT})
    with (study / "study.toml").open("a") as file:
        file.write(
            "\n[costs]\ncontrol_per_wallbox = 10\n"
            '[compare]\nstart = "2024-06-10"\nend = "2024-06-13"\nperiod_h = 0.5\nruns = 40\n'
        )
        file.write(
            'remedies = ["dimming", "reinforcement", "flexible_connection"]\n[compare.own.even]\ninvestment = 9e4\n'
        )
        file.write('wallboxes.wallboxes.behaviour = "spread"\n')
    pp_cpts.save_study(study, *pp_cpts.load_study(study))  # which keeps those sections
    for flags in (["--remedy", "battery", "--runs", 2, "--end", "2024-06-11"], []):  # the second replaces the first
        code, output = call("compare", study, "--out", tmp_path / "out", "--no-sensitivity", *flags)
    table = pd.read_csv(tmp_path / "out/remedies.csv", index_col=0)
    assert (
        code == 0
        and "is dimming" in output.replace("\n", " ")
        and table["holds"].tolist() == [False, True, True, False, True]
    )
    assert table.at["dimming", "investment"] == 300 and "no station" in table.at["flexible_connection", "reason"]
    assert pp.from_json(tmp_path / "out/reinforced_net.json").line["parallel"].max() == 2
    assert call("compare", study, "--out", study / "study.toml")[0] == 2
    (study / "study.toml").write_text((study / "study.toml").read_text().replace("= 10\n", "= -10\n"))
    assert re.search(r"study.toml, line \d+: control_per_wallbox is -10", call("check", study)[1])


def test_the_report_opens_with_one_printed_page_that_holds_the_whole_decision(comparison, tmp_path):
    pp_cpts.write_report(path := tmp_path / "report.html", *parks(), comparison)
    with open_chromium(375, 667) as chromium:
        chromium.get(path.as_uri())
        answer = chromium.find_elements(By.CSS_SELECTOR, ".card p")[1]
        assert "The cheapest way" in answer.text and answer.rect["y"] + answer.rect["height"] < 667
        assert chromium.execute_script("return document.documentElement.scrollWidth") <= 375
        assert chromium.execute_script("return document.querySelectorAll('.label').length") > 0
        assert chromium.get_log("browser") == [] and not chromium.find_elements(By.TAG_NAME, "b")
        printed = chromium.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})["data"]
    first = " ".join(PdfReader(io.BytesIO(base64.b64decode(printed))).pages[0].extract_text().split())
    wanted = ["The problem", "line 1 fails", "Who pays", "Where", "<b>cap</b>", "A curtailed MWh is worth"]
    wanted += [f"{cost:z,.0f}" for cost in comparison.table["annual_cost"].dropna()]
    assert [words for words in wanted if words not in first] == [] and "Charts" not in first


def test_what_cannot_be_compared_or_varied_is_said():
    net, road = parks()
    pp_cpts.update_demand(road, max_shift=0)
    remedies = {"other role": {"tariff": pp_cpts.Tariff(20, wholesale=True)}, "per kWh": {"tariff": 0.1}}
    with pytest.warns(pp_cpts.CptsWarning, match="No other drivers were tried"):
        found = pp_cpts.compare_remedies(net, road, 100, **DAY, remedies=[remedies], runs=5)
    assert found.best_holds is None and "does not compare" in found.table.at["other role", "reason"]
    assert any(re.match("With 'per kWh': .*kWh", message) for message in found.messages)

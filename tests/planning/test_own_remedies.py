"""A user's own remedy cannot win by leaving load out, and the planner may price what is curtailed."""

import shutil

import pytest

import pp_cpts
from tests import systems
from tests.cli.test_cli import call
from tests.planning.checks import DAY

QUICK = {"runs": 4, "sensitivity": False}


def homes():
    net = systems.street()
    pp_cpts.create_wallboxes(net, "home", [2, 3, 4] * 4, name="homes")
    return net


def test_wallboxes_that_are_taken_out_leave_their_energy_unmet():
    off = {"off": {"wallboxes": {"homes": {"in_service": False}}}}
    comparison = pp_cpts.compare_remedies(homes(), None, 90, **DAY, remedies=[off], **QUICK)
    energy_mwh = comparison.today.figures["wallbox_mwh"]
    assert comparison.best == "nothing"
    assert comparison.table.at["off", "curtailed_mwh"] == pytest.approx(energy_mwh)
    assert comparison.who_pays.at["off", "wallbox_users"] * comparison.years == pytest.approx((600 - 90) * energy_mwh)


def test_a_curtailed_mwh_costs_what_the_planner_says():
    net = systems.feeder()
    net.line["max_i_ka"] = 0.08
    pp_cpts.create_evcs(net, 1, name="trucks", n_chargers=8, power_kw=1000, energy_mwh_per_year=9000, session_kwh=300)
    remedies = ["flexible_connection", {"refused": {"stations": {"trucks": {"in_service": False}}}}]
    costs = pp_cpts.Costs(curtailed_per_mwh=400)
    comparison = pp_cpts.compare_remedies(net, None, 90, **DAY, costs=costs, remedies=remedies, **QUICK)
    table = comparison.table.drop("nothing")
    assert (table["curtailed_mwh"] > 0.1).all()
    # The refused station also spares the grid its losses.
    expected = table["annuity"] + 400 * table["curtailed_mwh"] / comparison.years
    assert table["annual_cost"].tolist() == pytest.approx(expected.tolist(), rel=1e-3)
    assert "A curtailed MWh costs 400" in " ".join(comparison.assumptions)


def test_a_copy_of_the_studys_net_is_the_same_as_doing_nothing(tmp_path):
    study = tmp_path / "study"
    pp_cpts.save_study(study, homes(), None, {"tariff": 90})
    shutil.copy(study / "net.json", study / "same.json")
    with (study / "study.toml").open("a") as settings:
        settings.write(
            '\n[compare]\nremedies = []\nruns = 4\nsensitivity = false\n[compare.own.same]\nnet = "same.json"\n'
        )
    assert call("compare", study, "--start", DAY["start"], "--end", DAY["end"], "--out", tmp_path / "out")[0] == 0
    table = pp_cpts.load_result(tmp_path / "out").table.drop(columns="measure")
    assert table.loc["same"].tolist() == table.loc["nothing"].tolist()

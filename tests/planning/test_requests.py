"""Planning for what a connection request states: a declared station and a depot, with and without a road."""

import numpy as np
import pytest

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from tests import systems
from tests.planning.checks import DAY, parks, run_days

TARIFF = 100
WHOLESALE = 80
DAYS_PER_YEAR = 365.25


def add_station(net):
    pp_cpts.create_evcs(net, 3, name="request", n_chargers=6, energy_mwh_per_year=1500)


def add_depot(net):
    pp_cpts.create_wallboxes(net, "home", [3] * 12, behaviour="cheapest", max_draw_kw=50)


def weak_feeder(max_i_ka):
    net = systems.feeder(4, float(WHOLESALE))
    net.line.loc[1, "max_i_ka"] = max_i_ka
    return net


def station_alone():
    net = weak_feeder(0.007)
    add_station(net)
    return net, None


def depot_alone():
    net = weak_feeder(0.0003)
    add_depot(net)
    return net, None


def both_beside_a_road():
    net, road = parks(0.04)
    add_station(net)
    add_depot(net)
    return net, road


@pytest.mark.parametrize("build", [station_alone, depot_alone, both_beside_a_road])
def test_each_question_of_planning_is_answered(build):
    net, road = build()
    remedies = ["reinforcement", "flexible_connection", "battery", "dimming"]
    with collecting_warnings():
        comparison = pp_cpts.compare_remedies(net, road, TARIFF, **DAY, remedies=remedies, runs=4, sensitivity=False)
        today = comparison.today
        plan = pp_cpts.plan_reinforcement(net, today)
        room_mw = pp_cpts.hosting_capacity(net, 3, result=today)[3]
        sheet = pp_cpts.design_tariff(net, road, TARIFF, **DAY, levels=2, min_hours=12)
        redesigned = run_days(net, road, sheet)

    not_applicable = {station_alone: ["dimming"], depot_alone: ["flexible_connection"]}.get(build, [])
    table = comparison.table
    assert table.index[table["annual_cost"].isna()].tolist() == not_applicable
    assert np.isfinite(table.drop(not_applicable).select_dtypes(float)).all(axis=None)
    assert table.at["nothing", "overload_h"] > 0 and table.at["reinforcement", "holds"]
    assert plan.measures["index"].tolist() == [1] and plan.uncured.empty
    assert 0 < (room_mw == 0).sum() == today.figures["overload_h"] < len(room_mw)
    assert redesigned.figures["network_revenue"] == pytest.approx(today.figures["network_revenue"], rel=0.005)


def test_a_declared_station_gains_nothing_by_being_curtailed():
    """Its lost sales weigh as much as the bill that it saves, and the DSO loses its margin on them."""
    cap = {"cap": {"stations": {"request": {"max_draw_mw": 0.1}}}}
    comparison = pp_cpts.compare_remedies(
        *station_alone(), TARIFF, **DAY, remedies=["flexible_connection", cap], runs=4, sensitivity=False
    )
    for remedy in ("flexible_connection", "cap"):
        row = comparison.table.loc[remedy]
        lost_margin = DAYS_PER_YEAR * row["curtailed_mwh"] * (TARIFF - WHOLESALE)
        assert row["curtailed_mwh"] > 0
        assert comparison.who_pays.at[remedy, "operators"] == pytest.approx(0, abs=1e-6)
        assert row["annual_cost"] - row["annuity"] == pytest.approx(lost_margin, rel=0.01)  # and a little less is lost
    assert f"A curtailed MWh is worth {TARIFF - WHOLESALE} " in " ".join(comparison.assumptions)

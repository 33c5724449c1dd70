"""The cap on what operators pay, regulated prices, and the planner's bound."""

import numpy as np
import pytest
from scipy.optimize import minimize

import pp_cpts
from pp_cpts import ChargingChoice, Objective, TariffRule, run_pricing_equilibrium
from pp_cpts.market.audit.welfare import welfare_gap
from pp_cpts.report.answer import gain_split
from tests import systems
from tests.market.operators.test_sites import equipped, kiosk

FREE = {"min_tariff_per_mwh": 0, "max_tariff_per_mwh": 600, "max_mean_tariff_per_mwh": 600}


def choosing(**station):
    net, road = systems.village()
    pp_cpts.update_demand(road, choice=ChargingChoice(420), profile=[0.1, 1.0], max_shift=0)
    for name in net.evcs["name"]:
        pp_cpts.update_evcs(net, name, n_chargers=4, **{"max_price_per_mwh": 500} | station)
    return net, road


@pytest.mark.parametrize("settings", [{}, {"groups": "all"}])
def test_capping_the_energy_weighted_mean_closes_the_loophole(settings):
    net, road = choosing()
    plain, closed = (
        run_pricing_equilibrium(net, road, tariff_rule=TariffRule(mean=mean, **settings))
        for mean in ("plain", "energy")
    )
    paid = (closed.tariff * closed.load_mw).sum() / closed.load_mw.sum()
    assert closed.mean_tariffs["energy_weighted"].tolist() == pytest.approx(paid.tolist())
    assert paid.max() == pytest.approx(120, abs=1e-3)
    assert plain.figures["energy_weighted_tariff"] > plain.figures["mean_tariff"] + 5
    assert 0 < closed.figures["gain_over_flat"] < 0.5 * plain.figures["gain_over_flat"]


def test_the_best_tariff_under_that_cap_by_hand():
    """The kiosk sells k (1000 / 3 - price), and its monopolist passes on half of the tariff."""
    net, road = kiosk([0.5, 1], min_price_per_mwh=150, max_price_per_mwh=300)
    net.line["r_ohm_per_km"] = 1e-4
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", cost := np.array([30, 90]))

    def sold(tariff):
        return np.array([0.5, 1]) * 0.45 * 1.5 / 200 * (1000 / 3 - tariff) / 2

    cap = {"type": "ineq", "fun": lambda tariff: (120 - tariff) @ sold(tariff)}
    best = minimize(
        lambda tariff: (cost - tariff) @ sold(tariff), [110, 110], bounds=[(80, 180)] * 2, constraints=cap, tol=1e-12
    )
    result = run_pricing_equilibrium(net, road, tariff_rule=TariffRule(mean="energy"))
    assert result.dso_profit == pytest.approx(-best.fun, rel=1e-4)
    assert result.tariff["kiosk"].tolist() == pytest.approx(best.x, abs=0.5)


def test_the_gain_splits_into_bills_energy_and_costs():
    net, road = choosing()
    result, flat = (run_pricing_equilibrium(net, road, tariff=tariff) for tariff in ("optimal", "flat"))
    parts = gain_split(result, flat)
    assert parts.sum() == pytest.approx(result.dso_profit - flat.dso_profit)
    assert parts["higher bills"] == pytest.approx(((result.tariff - 120) * result.load_mw).to_numpy().sum())
    sold_more_mwh = result.figures["energy_mwh"] - flat.figures["energy_mwh"]
    margin_per_mwh = flat.figures["charging_margin"] / flat.figures["energy_mwh"]
    assert parts["more energy sold"] == pytest.approx(sold_more_mwh * margin_per_mwh)


@pytest.mark.parametrize("method", ["gradient", "aem"])
def test_regulated_prices_under_nodal_tariffs(method):
    net, road = choosing(markup_per_mwh=30)
    result = run_pricing_equilibrium(net, road, game="regulated", tariff="dlmp", method=method)
    load_mw = pp_cpts.run_traffic_assignment(road, net, result.price).load_mw
    dlmp = pp_cpts.run_soc_opf(net, load_mw).dlmp[result.stations["bus"]].to_numpy()
    np.testing.assert_allclose(result.price, dlmp + 30, atol=0.01 if method == "gradient" else 0.5)
    np.testing.assert_array_equal(result.price, result.tariff + 30)
    assert result.operator_profit.sum() == pytest.approx(30 * result.figures["energy_mwh"])
    assert result.converged


@pytest.mark.parametrize("weak_line_ka", [None, 0.009])
def test_the_planners_price_is_the_nodal_price_plus_the_queues_external_cost(weak_line_ka):
    net, road = choosing(**FREE)
    for *_, link in road.edges(data=True):
        link["capacity_vph"] = np.inf
    if weak_line_ka:
        systems.put_behind_weak_line(net, "depot", weak_line_ka)
    result = run_pricing_equilibrium(net, road, game="regulated", objective=Objective("welfare"))
    use, power = result.traffic.station_flow_vph.to_numpy() / 12, np.sqrt(10) - 1
    wait_min = 30 * 0.8 * use**power / (4 * (1 - use))
    external_per_mwh = wait_min * (power + use / (1 - use)) * 10 / 60 / 0.045
    price, full_cost = result.price.to_numpy(), result.grid.dlmp[result.stations["bus"]].to_numpy() + external_per_mwh
    is_congested = np.array([[False, False], [False, bool(weak_line_ka)]])
    assert price[~is_congested] == pytest.approx(full_cost[~is_congested], abs=0.3, rel=2e-3 * bool(weak_line_ka))
    assert (price > full_cost + 5)[is_congested].all()
    assert -1e-4 < result.figures["welfare_gap"] < 2e-4 * result.figures["driver_surplus"]

    # At fixed road costs, every other result has the same bound.
    market = run_pricing_equilibrium(net, road, effort=0)
    assert market.figures["welfare_bound"] == pytest.approx(result.figures["welfare"], abs=0.02)
    assert market.figures["welfare_gap"] == pytest.approx(market.figures["welfare_bound"] - market.figures["welfare"])
    assert market.figures["welfare_gap"] > 1


def test_the_bound_holds_with_classes_and_equipment():
    classes = [pp_cpts.EvClass("car", 0.7), pp_cpts.EvClass("taxi", 0.3, 60, 14)]
    net, road, _ = equipped(6, ev_classes=classes)
    for name in net.evcs["name"]:
        pp_cpts.update_evcs(net, name, **FREE)
    result = run_pricing_equilibrium(net, road, game="regulated", objective=Objective("welfare"))
    assert 0 < result.figures["welfare_gap"] < 0.1 * result.figures["driver_surplus"]


def test_the_papers_drivers_have_no_bound(town_result):
    assert "welfare_bound" not in town_result.figures


def test_the_welfare_bound_gives_way_to_ctrl_c(monkeypatch):
    def interrupted(game, *arguments):
        game.budget.interrupted = True
        return welfare_gap(game, *arguments)

    monkeypatch.setattr("pp_cpts.simulate.pricing.audit.welfare_gap", interrupted)
    result = run_pricing_equilibrium(*systems.choosing_town(), tariff=120)
    assert "There is no welfare_bound, since the run was stopped." in result.messages
    assert np.isnan(result.figures["welfare_bound"])

"""The game with drivers who can charge elsewhere, and the paper's drivers where they mislead."""

import numpy as np
import pytest

import pp_cpts
from pp_cpts import ChargingChoice, Objective, TariffRule, run_pricing_equilibrium
from tests import studies, systems

CHOICE = ChargingChoice(220)


def with_far_station(net, road):
    road.add_edge("home", "far", free_flow_min=300, capacity_vph=400)
    pp_cpts.create_evcs(net, 5, "far", "Volt", 12, name="far")
    return net, road


def test_a_station_five_hours_away_changes_nothing():
    net, road = systems.village()
    pp_cpts.update_demand(road, choice=CHOICE)
    without = run_pricing_equilibrium(net, road, tariff=120)
    result = run_pricing_equilibrium(*with_far_station(net, road), tariff=120)
    np.testing.assert_allclose(result.operator_profit, without.operator_profit, rtol=1e-5)


def test_the_papers_drivers_warn_of_a_station_five_hours_away():
    with pytest.warns(pp_cpts.CptsWarning, match="far.*nearly idle.*ChargingChoice"):
        run_pricing_equilibrium(*with_far_station(*systems.village()), tariff=120)


def test_drivers_leave_a_small_station_only_if_they_can():
    net, road = systems.village()
    net.evcs["capacity_vph"] = 3.0
    with pytest.warns(pp_cpts.CptsWarning, match="ChargingChoice"):
        run_pricing_equilibrium(net, road, tariff=120)
    pp_cpts.update_demand(road, choice=CHOICE)
    result = run_pricing_equilibrium(net, road, tariff=120)
    assert result.traffic.station_time_min.max(axis=None) < 90
    assert result.figures["served_share"] == pytest.approx(result.figures["energy_mwh"] / (0.045 * 18 * 1.7))


def test_the_papers_drivers_warn_of_prices_that_leave_no_trip():
    net, road = systems.village()
    net.evcs[["min_price_per_mwh", "max_price_per_mwh"]] = 390.0, 790.0
    with pytest.warns(pp_cpts.CptsWarning, match="reference_price_per_mwh.*ChargingChoice"):
        run_pricing_equilibrium(net, road, tariff=120)


def test_the_charging_margin_is_the_profit_less_that_without_stations():
    net, road = systems.choosing_town()
    result, without = run_pricing_equilibrium(net, road), pp_cpts.run_soc_opf(net, 0)
    expected = result.dso_profit - (without.retail_revenue - without.cost)
    assert result.figures["charging_margin"] == pytest.approx(expected, abs=1e-3)
    assert "Charging adds" in result.summary().splitlines()[2]


@pytest.mark.parametrize(
    "options",
    [
        {"game": "cooperative"},
        {"tariff": "dlmp"},
        {"objective": Objective("welfare")},
        {"objective": Objective(peak_cost_per_mw=50)},
        {"tariff_rule": TariffRule(groups="feeder")},
        {"scenarios": {"base": 0.7, "cold": 0.3}},
    ],
    ids=str,
)
def test_every_option_ends_in_an_equilibrium(options):
    net, road = systems.choosing_town()
    if "scenarios" in options:
        pp_cpts.set_profile(net, "load", "scaling", [0.9, 1.0], scenario="cold")
    result = run_pricing_equilibrium(net, road, **options)
    assert result.converged
    assert (result.regret <= 0.1 * result.epsilon).all()


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
def test_aem_comes_close_to_the_search():
    net, road = systems.choosing_town()
    aem, best = (run_pricing_equilibrium(net, road, method=method) for method in ("aem", "gradient"))
    assert aem.figures["charging_margin"] == pytest.approx(best.figures["charging_margin"], rel=0.1)


def test_a_choice_can_be_swept(tmp_path):
    table = pp_cpts.run_sweep(
        *systems.village(), {"choice": [ChargingChoice(180), ChargingChoice(260)]}, out=tmp_path, workers=1, tariff=120
    )
    assert table["status"].tolist() == ["converged"] * 2
    assert table["served_share"].is_monotonic_increasing


def test_the_papers_case_has_an_equilibrium_though_its_evs_crowd_the_roads(paper):
    net, road = paper
    pp_cpts.update_demand(road, choice=CHOICE, price_sensitivity=1.5, reference_price_per_mwh=200)
    result = run_pricing_equilibrium(net, road)
    assert result.converged
    assert (result.regret < 1e-4 * result.operator_profit).all()


@pytest.mark.parametrize(
    ("name", "energy_mwh", "mean_price", "profits"),
    [("sioux_evening", 1.64, 226.1, [66.82, 54.98, 53.27]), ("sioux_day", 4.85, 203.6, [153.17, 160.21, 141.01])],
)
def test_published_roads_give_the_reference_values(shared, name, energy_mwh, mean_price, profits):
    net, road = studies.weekday(shared / "tntp", *studies.NAMED[name], choice=CHOICE)
    result = run_pricing_equilibrium(net, road, tariff=120)
    ours = [result.figures["energy_mwh"], result.price.mean(axis=None), *result.operator_profit]
    np.testing.assert_allclose(ours, [energy_mwh, mean_price, *profits], rtol=0.005)


def test_a_game_cut_into_parts_as_on_a_large_road_ends_the_same_on_any_threads(monkeypatch):
    net, road = pp_cpts.networks.synthetic_city(36, 120, 4, 2, 3, charging_mw=2)
    pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
    whole, results = pp_cpts.run_pricing_equilibrium(net, road), []
    monkeypatch.setattr("pp_cpts.core.threads._WORK_PER_PART", 3000)
    monkeypatch.setattr("pp_cpts.market.compile._THREADED_PRICES", 0)
    monkeypatch.setattr("pp_cpts.traffic.assignment.solver._WORTH_SHARING", 1)
    monkeypatch.setattr("pp_cpts.traffic.choice.legs._REMEMBERED", 1)
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(pp_cpts.run_pricing_equilibrium(net, road))
    assert results[0].price.equals(results[1].price)
    assert results[0].converged
    assert results[0].figures["charging_margin"] == pytest.approx(whole.figures["charging_margin"], rel=1e-4)

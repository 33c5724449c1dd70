"""Batteries, PV, limits on the draw and demand charges."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import differential_evolution, minimize_scalar

import pp_cpts
from pp_cpts import ChargingChoice, run_pricing_equilibrium
from pp_cpts.charging.sites.equipped import WEAR
from pp_cpts.core.budget import Budget
from pp_cpts.market.compile import compile_market
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.options import Options
from pp_cpts.simulate.study.reading import read_day_study
from tests import systems


def kiosk(profile, **site):
    """One station without a queue. At its fixed price of 200, it sells 0.45 MW times the profile."""
    net = systems.feeder()
    road = nx.DiGraph()
    road.add_edge("a", "b", free_flow_min=5, capacity_vph=np.inf)
    pp_cpts.set_demand(road, systems.trips(("a", "b", 0, 10)), profile=profile, max_shift=0)
    usual = {"min_price_per_mwh": 200, "max_price_per_mwh": 200, "queue_factor": 0} | site
    pp_cpts.create_evcs(net, 1, "a", "Volt", 100, name="kiosk", **usual)
    return net, road


def table(*values):
    return pd.DataFrame({"kiosk": values}, dtype=float)


def test_a_battery_buys_cheap_and_ends_as_it_began():
    net, road = kiosk([1, 1], battery_mw=0.2, battery_mwh=1)
    result = run_pricing_equilibrium(net, road, tariff=table(80, 160))
    draw_mw = [0.45 + 0.2, 0.45 - 0.2 * 0.95**2]
    wear = WEAR * 200 / 2 * 0.2 * (1 + 0.95**4)
    assert result.draw_mw["kiosk"].tolist() == pytest.approx(draw_mw, abs=1e-6)
    assert result.load_mw["kiosk"].tolist() == pytest.approx([0.45, 0.45])
    assert result.battery_mwh["kiosk"].tolist() == pytest.approx([0.19, 0], abs=1e-6)
    assert result.operator_profit["Volt"] == pytest.approx(200 * 0.9 - 80 * draw_mw[0] - 160 * draw_mw[1] - wear)
    assert result.grid.import_mw.sum(axis=1).tolist() == pytest.approx(draw_mw, abs=1e-3)
    assert net.res_evcs["draw_mw"].tolist() == result.draw_mw["kiosk"].tolist()


def test_surplus_pv_is_curtailed_and_the_dso_collects_the_charge_on_a_shaved_peak():
    net, road = kiosk([0.4, 1, 0.2], demand_charge_per_mw=500, battery_mw=0.1, battery_mwh=1, battery_efficiency=1)
    pp_cpts.set_profile(net, "evcs", "pv_mw", [0.5, 0.05, 0], "kiosk")
    result = run_pricing_equilibrium(net, road, tariff=100)
    assert result.draw_mw["kiosk"].tolist() == pytest.approx([0, 0.3, 0.09], abs=1e-5)
    assert result.figures["tariff_revenue"] == pytest.approx(100 * 0.39 + 500 * 0.3, rel=1e-5)


@pytest.mark.parametrize(
    ("site", "price"), [({}, 650 / 3), ({"max_draw_mw": 0.3}, 2200 / 9), ({"demand_charge_per_mw": 40}, 710 / 3)]
)
def test_a_monopolist_prices_its_limit_and_its_demand_charge(site, price):
    """The kiosk sells 0.45 (1 - 1.5 (price - 200) / 200) MW, which is gone at a price of 1000 / 3."""
    net, road = kiosk([1], min_price_per_mwh=150, max_price_per_mwh=300, **site)
    result = run_pricing_equilibrium(net, road, tariff=100)
    assert result.price.iat[0, 0] == pytest.approx(price, abs=0.02)


def equipped(seed, **demand):
    net, road, _ = systems.random_system(seed, n_periods=4, choice=ChargingChoice(220), **demand)
    generator = np.random.default_rng(seed)
    load_mw = pp_cpts.run_traffic_assignment(road, net, 200).load_mw.max()
    for name, peak_mw in load_mw.iloc[: max(len(load_mw) - 1, 2)].items():
        has = generator.random(4) < 0.7
        pp_cpts.update_evcs(
            net,
            name,
            max_price_per_mwh=400,
            battery_mw=0.3 * peak_mw * has[0],
            battery_mwh=generator.uniform(0.2, 1) * peak_mw * has[0],
            demand_charge_per_mw=60 * has[1],
            max_draw_mw=generator.uniform(0.5, 0.9) * peak_mw if has[2] else np.inf,
        )
        pp_cpts.set_profile(net, "evcs", "pv_mw", peak_mw * generator.uniform(0, 1, 4) ** 2 * has[3], name)
    return net, road, pd.DataFrame(generator.uniform(80, 180, (4, len(load_mw))), columns=load_mw.index)


def least_bill(equipment, station, load_mw, tariff):
    """The linear programme of one site, without wear."""
    site = equipment.stations.table.iloc[station]
    charge, discharge, stored, solar = (cp.Variable(len(load_mw), nonneg=True) for _ in range(4))
    draw = load_mw + charge - discharge - solar
    efficiency = site["battery_efficiency"]
    limits = [charge <= site["battery_mw"], discharge <= site["battery_mw"], stored <= site["battery_mwh"], draw >= 0]
    limits += [solar <= equipment.pv_mw[:, station], draw <= np.minimum(equipment.max_draw_mw[:, station], 100)]
    limits += [stored == stored[np.arange(len(load_mw)) - 1] + efficiency * charge - discharge / efficiency]
    return cp.Problem(cp.Minimize(tariff @ draw + site["demand_charge_per_mw"] * cp.max(draw)), limits).solve("HIGHS")


def game_and_equipment(net, road, game="competitive"):
    inputs = read_day_study(net, road, Options()).market_inputs()
    return compile_market(inputs, Options(game=game), Budget()).truth.game, inputs.cases[0].equipment


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_schedules_at_fixed_prices_match_a_linear_programme(seed):
    net, road, tariff = equipped(seed)
    game, equipment = game_and_equipment(net, road)
    tariff = tariff.to_numpy()
    response = game.respond(np.full(tariff.shape, 225.0))
    schedule = game.schedule(tariff, response)
    paid = (tariff * schedule.draw_mw + schedule.demand_charge).sum(axis=0)
    for station, load_mw in enumerate(response.load_mw.T):
        least = least_bill(equipment, station, load_mw, tariff[:, station])
        is_above_limit = (schedule.draw_mw > equipment.max_draw_mw)[:, station].any()
        assert is_above_limit == np.isinf(least)
        most_wear = WEAR * 400 * len(load_mw) * equipment.stations["battery_mw"][station]
        assert is_above_limit or -1e-4 <= paid[station] - least <= most_wear + 1e-4 * (1 + least)


@pytest.mark.parametrize(("seed", "kind"), [(1, "competitive"), (2, "cooperative"), (3, "regulated")])
def test_slopes_by_the_tariff_match_finite_differences(seed, kind):
    net, road, tariff = equipped(seed)
    truth, _ = game_and_equipment(net, road, kind)
    tariff = tariff.to_numpy() + 90 * (kind == "regulated")
    start = truth.respond(truth.first_guess(tariff))
    game = truth.surrogate(start, smoothing=0, most_pairs=100)

    def answer(at, near):
        response = price_equilibrium(Tangent(game, at, game.respond(near.price, 1e-12)), at, 1e-9).response
        return response, game.schedule(at, response)

    response, _ = answer(tariff, start)
    step = 0.02 * np.random.default_rng(0).normal(size=tariff.shape)
    slopes = Tangent(game, tariff, response).sensitivities()
    (up, up_schedule), (down, down_schedule) = (answer(tariff + sign * step, response) for sign in (1, -1))
    assert slopes.price[0] @ step.ravel() == pytest.approx((up.price - down.price).ravel() / 2, abs=3e-4)
    draw_mw, _, _, charges, wear, _ = (np.subtract(*parts) / 2 for parts in zip(up_schedule, down_schedule))
    assert slopes.draw[0] @ step.ravel() == pytest.approx(draw_mw.ravel(), abs=1e-5)
    assert [(slopes.demand_charges * step).sum(), (slopes.wear * step).sum()] == pytest.approx(
        [charges.sum(), wear.sum()], abs=3e-4
    )


def test_no_operator_gains_by_other_prices_and_the_regret_search_finds_what_one_would():
    net, road, tariff = equipped(4)
    result = run_pricing_equilibrium(net, road, tariff=tariff)
    truth = game_and_equipment(net, road)[0]
    game = truth.surrogate(truth.respond(result.price.to_numpy()), smoothing=0, most_pairs=100)
    is_owned = truth.owned[0]

    def loss(own_price):
        price = result.price.to_numpy().copy()
        price[is_owned] = own_price
        return -game.profits(tariff.to_numpy(), game.respond(price))[0]

    bounds = list(zip(game.low[is_owned], game.high[is_owned]))
    found = differential_evolution(loss, bounds, seed=0, popsize=4, maxiter=15, polish=False)
    assert -found.fun < result.operator_profit.iloc[0] + result.epsilon.iloc[0]

    dear = np.minimum(result.price + 25 * is_owned, truth.high)
    profit = truth.profits(tariff.to_numpy(), truth.respond(dear.to_numpy()))[0]
    regret = pp_cpts.compute_regret(net, road, dear, tariff).iloc[0]
    assert regret == pytest.approx(result.operator_profit.iloc[0] - profit, rel=1e-3)


def test_the_dso_foresees_a_battery():
    """A wide spread would earn more on the load alone, but the battery would buy at its low end."""
    net, road = kiosk([0.5, 1], battery_mw=0.4, battery_mwh=1)
    result = run_pricing_equilibrium(net, road)

    def loss(spread):
        return -run_pricing_equilibrium(net, road, tariff=table(120 - spread, 120 + spread)).dso_profit

    best = minimize_scalar(loss, bounds=(0, 6.5), options={"xatol": 0.05})
    assert result.dso_profit > max(-best.fun, -loss(40)) - 0.01
    assert np.ptp(result.tariff.to_numpy()) == pytest.approx(2 * best.x, abs=0.2)


def test_a_limit_that_no_price_can_meet_is_a_violation_that_names_the_station():
    net, road = kiosk([1, 1], max_price_per_mwh=250)
    pp_cpts.set_profile(net, "evcs", "max_draw_mw", pd.DataFrame({"kiosk": [np.inf, 0.1]}))
    with pytest.warns(pp_cpts.ConvergenceWarning, match="station kiosk reaches .* over its limit of 0.1"):
        result = run_pricing_equilibrium(net, road, tariff=100)
    assert (result.status, result.violations["period"].tolist()) == ("limits_broken", [1])
    assert result.price["kiosk"].tolist() == pytest.approx([650 / 3, 250], abs=0.02)
    assert result.operator_profit["Volt"] == pytest.approx(((result.price - 100) * result.load_mw).to_numpy().sum())


def test_under_regulation_the_dso_keeps_the_limit():
    net, road = kiosk([1], max_draw_mw=0.4, markup_per_mwh=50, max_mean_tariff_per_mwh=180)
    result = run_pricing_equilibrium(net, road, game="regulated", objective=pp_cpts.Objective("welfare"))
    assert result.price.iat[0, 0] == pytest.approx(200 + 200 / 1.5 / 9, abs=0.02)


@pytest.mark.parametrize(
    ("site", "options", "message"),
    [
        ({"battery_mw": 1}, {}, "'kiosk' has a battery_mw but no battery_mwh"),
        ({"battery_mwh": 1}, {}, "'kiosk' has a battery_mwh but no battery_mw,"),
        ({"max_draw_mw": -1}, {}, "'kiosk': max_draw_mw is -1"),
        ({"pv_mw": 1}, {"method": "aem"}, "AEM knows no battery"),
    ],
)
def test_bad_equipment_is_refused(site, options, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        run_pricing_equilibrium(*kiosk([1], **site), **options)


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
def test_equipment_survives_a_study_folder(tmp_path, table_format):
    net, road, _ = equipped(5)
    pp_cpts.set_profile(net, "evcs", "max_draw_mw", [np.inf, 1, 0, np.inf], "s1")
    pp_cpts.save_study(tmp_path, net, road, table_format=table_format)
    before, after = (game_and_equipment(*study)[1] for study in ((net, road), pp_cpts.load_study(tmp_path)))
    assert after.stations.table.equals(before.stations.table)
    np.testing.assert_array_equal([after.pv_mw, after.max_draw_mw], [before.pv_mw, before.max_draw_mw])
    assert after.max_draw_mw[:, 1].tolist() == [np.inf, 1, 0, np.inf]

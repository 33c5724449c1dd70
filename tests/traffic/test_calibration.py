import pytest

import pp_cpts
from tests import systems


def sold_mwh(net, road, price):
    return pp_cpts.run_traffic_assignment(road, net, price, gap=1e-10).load_mw.to_numpy().sum()


@pytest.mark.parametrize(("seed", "served", "elasticity"), [(1, 0.5, -0.76), (2, 0.3, -1.5), (3, 0.7, -0.3)])
def test_the_fitted_drivers_give_the_energy_and_the_elasticity(seed, served, elasticity):
    net, road, price = systems.random_system(seed)
    demand = road.graph["demand"]
    energy_mwh = served * 0.045 * demand["trips"]["ev_vph"].sum() * sum(demand["profile"])
    choice = pp_cpts.calibrate_choice(net, road, price, energy_mwh=energy_mwh, elasticity=elasticity)
    assert road.graph["demand"]["choice"] is None
    pp_cpts.update_demand(road, choice=choice)
    low, middle, high = (sold_mwh(net, road, price * factor) for factor in (0.999, 1, 1.001))
    assert middle == pytest.approx(energy_mwh, rel=1e-4)
    assert (high - low) / middle / 0.002 == pytest.approx(elasticity, rel=2e-3)


@pytest.mark.parametrize(
    ("energy_mwh", "elasticity", "message"),
    [(5, -0.76, "all EV trips together need only"), (1.3, -60, "no choice has an elasticity"), (1, 0.76, "below 0")],
)
def test_a_pair_that_cannot_be_met_is_refused(town, energy_mwh, elasticity, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.calibrate_choice(*town, 200, energy_mwh=energy_mwh, elasticity=elasticity)


def test_a_refusal_names_the_figures_given_though_evs_crowd_the_road(paper):
    with pytest.raises(pp_cpts.InputError, match="At 10 MWh, no choice has an elasticity of -1;"):
        pp_cpts.calibrate_choice(*paper, 200, energy_mwh=10, elasticity=-1)


@pytest.mark.parametrize(
    ("energy_mwh", "elasticity", "message"),
    [
        # The town's EV trips need 18 x 1.7 x 0.045 = 1.377 MWh.
        (1.3770001, -0.76, r"is 1\.3770001, but all EV trips together need only 1\.377 MWh"),
        (1.37696, -0.76, r"At 1\.37696 MWh.*all but 0\.0029% of the 1\.377 MWh.*: raise ev_vph"),
        (1.2, -0.76, "queues fill up again.*: add chargers"),
        (1.2, -1e-4, "hardly mind the cost.*farther from 0"),
        (0.001, -0.76, "So few of the EV trips charge.*lower ev_vph"),
        (0.3, -760, "cheapest option react less.*nearer to 0"),
    ],
)
def test_a_refusal_names_the_true_cause(town, energy_mwh, elasticity, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.calibrate_choice(*town, 200, energy_mwh=energy_mwh, elasticity=elasticity)


@pytest.mark.parametrize(("energy_mwh", "more_trips", "more_chargers"), [(1.2, 1, 10), (1.37696, 2, 10)])
def test_the_remedy_of_a_refusal_works(town, energy_mwh, more_trips, more_chargers):
    net, road = town
    net.evcs["capacity_vph"] *= more_chargers
    if more_trips > 1:
        with pytest.raises(pp_cpts.InputError, match="raise ev_vph"):
            pp_cpts.calibrate_choice(net, road, 200, energy_mwh=energy_mwh, elasticity=-0.76)
        pp_cpts.update_demand(road, ev_profile=[0.7 * more_trips, more_trips])
    choice = pp_cpts.calibrate_choice(net, road, 200, energy_mwh=energy_mwh, elasticity=-0.76)
    pp_cpts.update_demand(road, choice=choice)
    assert sold_mwh(net, road, 200) == pytest.approx(energy_mwh, rel=1e-4)


def test_a_limit_is_not_rounded_up_past_the_energy_that_it_refuses(town):
    net, road = town
    pp_cpts.update_demand(road, energy_kwh=27049 / (18 * 1.7))
    with pytest.raises(pp_cpts.InputError, match=r"is 27\.0492, but all EV trips together need only 27\.049 MWh"):
        pp_cpts.calibrate_choice(net, road, 200, energy_mwh=27.0492, elasticity=-0.76)


def test_trips_out_of_range_do_not_count_towards_the_energy():
    net, road = systems.choosing_town()
    pp_cpts.update_demand(road, ev_classes=[pp_cpts.EvClass("near", 0.5, range_km=1), pp_cpts.EvClass("far", 0.5)])
    # Half of 18 x 1.8 trips of 45 kWh.
    with pytest.raises(pp_cpts.InputError, match=r"can reach a station need only 0\.729 MWh.*Raise range_km"):
        pp_cpts.calibrate_choice(net, road, 200, energy_mwh=1, elasticity=-0.76)


def test_stations_that_beat_free_charging_are_named_as_the_cause(town):
    net, road = town
    net.evcs["attraction"] = 50.0
    with pytest.raises(pp_cpts.InputError, match="even if charging elsewhere is free.*attraction"):
        pp_cpts.calibrate_choice(net, road, 200, energy_mwh=0.3, elasticity=-0.76)

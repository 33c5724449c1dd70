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

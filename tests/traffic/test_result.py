import numpy as np
import pytest

import pp_cpts
from pp_cpts.traffic.result import elsewhere_mwh
from tests import systems

# The choosing town's 18 EV trips an hour, over two periods of two hours, at 0.4 x 30 + 0.6 x 60 kWh.
WANTED_MWH = 18 * np.array([1.0, 0.8]) * 2 * 0.048


def elsewhere_and_sold_mwh(max_shift):
    net, road = systems.choosing_town()
    pp_cpts.update_demand(road, period_h=2, max_shift=max_shift)
    result = pp_cpts.run_traffic_assignment(road, net, 230)
    return elsewhere_mwh(result._equilibrium), 2 * result.load_mw.sum(axis=1).to_numpy()


def test_what_the_stations_do_not_sell_in_a_period_is_charged_elsewhere():
    elsewhere, sold = elsewhere_and_sold_mwh(max_shift=0)
    np.testing.assert_allclose(elsewhere, WANTED_MWH - sold, rtol=1e-10)
    assert min(elsewhere.min(), sold.min()) > 0.1


def test_with_shifts_the_energy_adds_up_over_the_horizon():
    elsewhere, sold = elsewhere_and_sold_mwh(max_shift=1)
    assert elsewhere.sum() == pytest.approx(WANTED_MWH.sum() - sold.sum(), rel=1e-10)


def test_the_papers_drivers_charge_nothing_elsewhere(town):
    net, road = town
    assert elsewhere_mwh(pp_cpts.run_traffic_assignment(road, net, 230)._equilibrium).tolist() == [0, 0]

"""The iteration to DLMP tariffs, where a small difference in price moves many drivers."""

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from tests import systems


def short_queues(seed, n_stations, n_periods, queue_factor):
    """Stations on a ring of four nodes, and case33bw with three generators whose costs are quadratic."""
    generator = np.random.default_rng(seed)
    net = systems.case33bw()
    net.bus["min_vm_pu"] = 0.8
    net.poly_cost["cp1_eur_per_mw"] = 60.0
    for bus in generator.choice(np.arange(5, 33), 3, replace=False):
        unit = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=0, max_p_mw=generator.uniform(1, 3))
        pp.create_poly_cost(net, unit, "sgen", generator.uniform(20, 50), cp2_eur_per_mw2=generator.uniform(5, 30))
    road = nx.Graph()
    for node in range(4):
        road.add_edge(node, (node + 1) % 4, free_flow_min=generator.uniform(4, 9), capacity_vph=600)
    trips = systems.trips((0, 2, 300, 30), (1, 3, 200, 20))
    pp_cpts.set_demand(road, trips, profile=generator.uniform(0.7, 1, n_periods), price_sensitivity=0)
    for number in range(n_stations):
        bus = int(generator.integers(1, 33))
        pp_cpts.create_evcs(net, bus, number % 4, f"operator {number % 2}", 20, queue_factor=queue_factor)
    return net, road


@pytest.mark.parametrize(
    ("game", "seed", "n_stations", "n_periods", "queue_factor"),
    [
        ("regulated", 0, 6, 1, 0.05),
        ("regulated", 1, 8, 2, 0.01),
        ("regulated", 2, 12, 3, 0.02),
        ("cooperative", 0, 6, 1, 0.05),
    ],
)
def test_tariffs_settle_on_the_dlmps_of_their_own_load(game, seed, n_stations, n_periods, queue_factor):
    net, road = short_queues(seed, n_stations, n_periods, queue_factor)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff="dlmp", game=game, effort=0)
    assert result.converged
    load_mw = pp_cpts.run_traffic_assignment(road, net, result.price).load_mw
    dlmp = pp_cpts.run_soc_opf(net, load_mw).dlmp[result.stations["bus"]]
    np.testing.assert_allclose(result.tariff, dlmp, atol=0.02)


def test_tariffs_settle_on_a_surrogates_slopes_where_the_true_ones_are_too_dear(monkeypatch):
    monkeypatch.setattr("pp_cpts.market.effort._affordable", lambda traffic: 0)
    result = pp_cpts.run_pricing_equilibrium(*short_queues(0, 6, 2, 0.05), tariff="dlmp", game="regulated")
    assert result.converged


# Free operators' prices are solved less exactly, and the short queues magnify that.
@pytest.mark.parametrize(("game", "tolerance_percent"), [("regulated", 0.05), ("competitive", 0.1)])
def test_tariffs_settle_on_the_price_of_congestion(game, tolerance_percent):
    net, road = short_queues(0, 6, 2, 0.05)
    line = systems.put_behind_weak_line(net, net.evcs["name"].iat[1], 0.006)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff="dlmp", game=game)
    assert result.converged
    assert result.grid.line_loading_percent[line].max() == pytest.approx(100, abs=tolerance_percent)

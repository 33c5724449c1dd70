import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts


def lattice(seed=0):
    road, generator = nx.DiGraph(nx.grid_2d_graph(7, 7)), np.random.default_rng(seed)
    for *_, link in road.edges(data=True):
        link.update(free_flow_min=generator.uniform(2, 4), capacity_vph=900)
    for (column, row), node in road.nodes(data=True):
        node.update(x=1000.0 * column, y=1000.0 * row)
    return road


def minutes_of(road, trips):
    least = dict(nx.all_pairs_dijkstra_path_length(road, weight="free_flow_min"))
    return np.array([least[origin][destination] for origin, destination in zip(trips["origin"], trips["destination"])])


@given(st.integers(0, 1000), st.integers(15, 40), st.floats(8, 11))
def test_total_and_mean_time_are_met(seed, zones, mean_min):
    road = lattice(seed)
    trips = pp_cpts.make_trips(road, 5000, ev_share=0.02, zones=zones, mean_trip_min=mean_min, seed=seed)
    assert trips[["gv_vph", "ev_vph"]].sum().tolist() == pytest.approx([4900, 100])
    assert np.average(minutes_of(road, trips), weights=trips["gv_vph"]) == pytest.approx(mean_min)
    assert trips["origin"].nunique() == zones


def test_zones_send_and_receive_their_weights_and_trips_decay_exponentially():
    road = lattice()
    zones = pd.DataFrame({"x": [0, 100, 5900, 6000, 3000], "y": [0, 6000, 0, 6100, 3000]})
    zones = zones.assign(origins=[3, 1, 2, 2, 2], destinations=[1, 2, 2, 2, 3])
    trips = pp_cpts.make_trips(road, 1000, ev_share=0, zones=zones, mean_trip_min=18)
    nodes = [(0, 0), (0, 6), (6, 0), (6, 6), (3, 3)]
    for end, weight in (("origin", "origins"), ("destination", "destinations")):
        assert trips.groupby(end)["gv_vph"].sum()[nodes].tolist() == pytest.approx(100 * zones[weight].to_numpy())
    terms = pd.get_dummies(trips[["origin", "destination"]].astype(str)).assign(minutes=minutes_of(road, trips))
    fitted = np.linalg.lstsq(terms.astype(float), np.log(trips["gv_vph"]))[0]
    assert terms.to_numpy(float) @ fitted == pytest.approx(np.log(trips["gv_vph"].to_numpy()), abs=1e-7)
    assert fitted[-1] < 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean_trip_min": 0.5}, "cannot be below"),
        ({"mean_trip_min": 500}, "cannot be above"),
        ({"zones": 5000}, "the limit is 2,000"),
        ({"zones": {(0, 0): 10, (0, 1): 1, (1, 1): 1}}, "half of all weight"),
        ({"zones": ["nowhere", (0, 0)]}, "'nowhere' are no nodes"),
    ],
)
def test_what_cannot_be_met_is_refused(arguments, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.make_trips(lattice(), 1000, ev_share=0, **{"zones": 12} | arguments)


def test_results_say_that_trips_are_synthetic_also_after_saving(tmp_path, town):
    net, road = town
    pp_cpts.update_demand(road, trips=pp_cpts.make_trips(road, 800, ev_share=0.02, zones=4, mean_trip_min=8))
    pp_cpts.update_demand(road, ev_share=0.015, choice=pp_cpts.ChargingChoice(220))
    pp_cpts.save_study(tmp_path, net, road)
    result = pp_cpts.run_pricing_equilibrium(*pp_cpts.load_study(tmp_path), tariff=120)
    assert "The trips are synthetic, from a gravity model with 4 zones" in result.summary()

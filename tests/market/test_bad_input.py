import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.traffic.assignment.solver import Assignment
from tests import systems


def with_trips(*rows):
    return lambda net, road: pp_cpts.set_demand(road, systems.trips(*rows), profile=[1, 1])


def with_edge(**attributes):
    return lambda net, road: road.add_edge("east", "west", **attributes)


def with_cell(table, column, value):
    def change(net, road):
        net[table].loc[net[table].index[-1], column] = value

    return change


def without_price(net, road):
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", None)
    net.poly_cost = net.poly_cost.iloc[:0]


def with_island(ev_vph, linked):
    def change(net, road):
        road.add_edge("isle", "rock" if linked else "reef", free_flow_min=1, capacity_vph=1)
        road.add_node("rock")
        with_trips(("west", "east", 1, 1), ("isle", "rock", 1, ev_vph))(net, road)

    return change


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_cell("load", "bus", 99), "'depot': its load is at bus 99"),
        (with_cell("evcs", "road_node", "nowhere"), "'depot': road_node 'nowhere' is not a node"),
        (lambda net, road: net.line.drop(19, inplace=True), "'depot' is at bus 20, which is unsupplied"),
        (lambda net, road: [pp_cpts.drop_evcs(net, name) for name in ("mall", "depot")], "no station"),
        (lambda net, road: road.graph.clear(), "no demand"),
        (with_trips(("west", "east", 5, 0)), "no EV demand"),
        (without_price, "no wholesale price"),
        (with_edge(free_flow_min=3), "capacity_vph is missing"),
        (with_edge(free_flow_min=np.nan, capacity_vph=5), "free_flow_min is nan"),
        (with_edge(free_flow_min=3, capacity_vph=-5), "capacity_vph is -5"),
        (with_edge(free_flow_min="3", capacity_vph=5), "free_flow_min is '3'"),
        (with_edge(free_flow_min=3, capacity_vph=5, toll=[1, 2, 3]), "toll has 3 values"),
        (with_cell("evcs", "capacity_vph", np.nan), "row depot: capacity_vph is nan"),
        (with_cell("evcs", "min_tariff_per_mwh", 500), "above max_tariff_per_mwh"),
        (with_cell("bus", "min_vm_pu", 1.5), "Bus 32: min_vm_pu"),
        (lambda net, road: pp_cpts.set_profile(net, "load", "scaling", [1, 1, 1]), "different lengths"),
        (lambda net, road: pp_cpts.update_demand(road, profile=[1, 1, 1]), "profiles have 2 periods.*has 3"),
        (with_island(0, linked=False), "from 'isle' to 'rock' has no route"),
        (with_island(1, linked=True), "EV trip from 'isle' to 'rock' can reach no station"),
    ],
)
def test_bad_input_is_refused_before_solving_and_changes_nothing(town, monkeypatch, spoil, message):
    net, road = town
    spoil(net, road)
    net_before, edges_before = pp.to_json(net), copy.deepcopy(list(road.edges(data=True)))
    monkeypatch.delattr(Assignment, "solve")
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.run_pricing_equilibrium(net, road)
    assert pp.to_json(net) == net_before
    assert repr(list(road.edges(data=True))) == repr(edges_before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gradiant"}, "Did you mean 'gradient'"),
        ({"game": None}, "game is None"),
        ({"tariff": float("nan")}, "tariff is nan"),
        ({"tariff": [1, 2]}, "tariff is a list"),
        ({"tariff": pd.DataFrame({"mall": [1, 2]})}, "none for 'depot'"),
        ({"tariff": pd.DataFrame({"mall": [1], "depot": [1]})}, "has 1 rows"),
        ({"solver": "gurobi"}, "Choose from"),
        ({"seed": 1.5}, "seed is 1.5"),
        ({"objective": "welfare"}, "Give a pp_cpts.Objective"),
        ({"scenarios": {"windy": 1}}, "no profile for the scenario 'windy'"),
        ({"tariff_rule": pp_cpts.TariffRule(blocks=[0])}, "1 block labels"),
        ({"tariff_rule": pp_cpts.TariffRule("all"), "tariff": 100}, "binds only"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_bad_options_are_refused(town, options, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.run_pricing_equilibrium(*town, **options)


@pytest.mark.parametrize(
    ("trips", "settings", "message"),
    [
        (systems.trips(("west", "moon", 1, 1)), {}, "row 0: destination 'moon'"),
        (systems.trips(("west", "east", -1, 1)), {}, "row 0: gv_vph is -1"),
        (systems.trips(("west", "east", 0, 0)), {}, "no demand"),
        (systems.trips(("west", "east", 1, 1)).assign(Period=0), {}, "Did you mean 'period'"),
        (systems.trips(("west", "east", 1, 1)).assign(period=2), {"profile": [1, 1]}, "period 2"),
        (systems.trips(("west", "east", 1, 1)), {"price_sensitivity": [1, 2]}, "has 2 values"),
        (systems.trips(("west", "east", 1, 1)), {"ev_classes": [pp_cpts.EvClass("a", 0.5)]}, "add up to 0.5"),
    ],
)
def test_bad_demand_leaves_the_earlier_demand(town, trips, settings, message):
    road = town[1]
    before = road.graph["demand"]
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.set_demand(road, trips, **settings)
    assert road.graph["demand"] is before


def test_all_faults_come_at_once(town):
    net, road = town
    without_price(net, road)
    with_edge(free_flow_min=3)(net, road)
    with pytest.raises(pp_cpts.InputError) as caught:
        pp_cpts.run_pricing_equilibrium(net, road, method="x")
    assert all(part in str(caught.value) for part in ("method is 'x'", "capacity_vph is missing", "no wholesale price"))


def test_swapped_arguments_are_named(town):
    with pytest.raises(pp_cpts.InputError, match="order of the arguments"):
        pp_cpts.run_pricing_equilibrium(town[1], town[0])

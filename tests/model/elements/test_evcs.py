import copy
import pickle

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.core.checks import FORMAT_VERSION
from tests import systems


def grid_cost(net, loads):
    return pp_cpts.run_soc_opf(net, pd.DataFrame(loads, range(2))).cost


def through_json(net, folder):
    return pp.from_json_string(pp.to_json(net))


def through_excel(net, folder):
    pp.to_excel(net, str(folder / "net.xlsx"))
    return pp.from_excel(str(folder / "net.xlsx"))


def reindexed(net, folder):
    pp.toolbox.reindex_buses(net, {bus: 500 - bus for bus in net.bus.index})
    pp.toolbox.reindex_elements(net, "load", list(range(len(net.load), 0, -1)))
    pp.toolbox.reindex_elements(net, "ext_grid", [9])
    return net


def made_continuous(net, folder):
    pp.toolbox.create_continuous_elements_index(reindexed(net, folder), start=3)
    return net


@pytest.mark.parametrize(
    "journey",
    [
        through_json,
        through_excel,
        reindexed,
        made_continuous,
        lambda net, _: pickle.loads(pickle.dumps(net)),
        lambda net, _: copy.deepcopy(net),
    ],
)
def test_stations_and_profiles_survive(town, tmp_path, journey):
    net, road = town
    pp_cpts.set_profile(net, "load", "scaling", [0.1, 0.2], index=3)
    loads = {"mall": 0.3, "depot": 0.1}
    cost, traffic = grid_cost(net, loads), pp_cpts.run_traffic_assignment(road, net)
    net = journey(net, tmp_path)
    assert grid_cost(net, loads) == pytest.approx(cost, rel=1e-7)
    pd.testing.assert_frame_equal(pp_cpts.run_traffic_assignment(road, net).load_mw, traffic.load_mw)
    assert net.cpts_format_version == FORMAT_VERSION


@pytest.mark.parametrize("journey", [through_json, through_excel])
@pytest.mark.parametrize("nodes", [("007", "008"), ((0, 1), (1, 1)), (7, "b")])
def test_odd_names_and_nodes_survive_files(tmp_path, journey, nodes):
    net, road = systems.feeder(), pp_cpts.networks.nguyen_dupuis_case18()[1].__class__()
    road.add_edge(*nodes, free_flow_min=1, capacity_vph=100)
    pp_cpts.set_demand(road, systems.trips((*nodes, 1, 5)))
    for name, node in zip(("007", "12"), nodes):
        pp_cpts.create_evcs(net, 1, node, "1", 50, name=name)
    load_mw = pp_cpts.run_traffic_assignment(road, journey(net, tmp_path)).load_mw
    assert load_mw.iloc[0].to_dict() == pytest.approx({"007": 0.1125, "12": 0.1125})


def test_merged_nets_keep_their_own_stations_and_profiles():
    nets = []
    for node, price in (("a", [50, 60]), ("b", [80, 20])):
        nets.append(net := systems.feeder())
        pp_cpts.create_evcs(net, 2, node, "Volt", 10)
        pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", price)
    separate = grid_cost(nets[0], {"Volt at a": 1.0}) + grid_cost(nets[1], {"Volt at b": 2.0})
    assert grid_cost(pp.toolbox.merge_nets(*nets), {"Volt at a": 1.0, "Volt at b": 2.0}) == pytest.approx(separate)


def test_dropping_another_bus_leaves_stations_whole(town):
    net, _ = town
    pp.toolbox.drop_buses(net, [17])
    assert pp_cpts.run_soc_opf(net, 0.1).ac_feasible


def test_a_station_that_lost_its_load_is_named_and_can_be_dropped(town):
    net, road = town
    pp.toolbox.drop_buses(net, [20])
    with pytest.raises(pp_cpts.InputError, match="'depot' has lost its load.*drop_evcs"):
        pp_cpts.run_traffic_assignment(road, net)
    pp_cpts.drop_evcs(net, "depot")
    assert net.evcs["name"].tolist() == ["mall"]


def test_a_load_that_lost_its_station_is_named(town):
    net, _ = town
    with pytest.raises(pp_cpts.InputError, match="'mall'.*keep_everything_else"):
        pp_cpts.run_soc_opf(pp.toolbox.select_subnet(net, net.bus.index))


def test_dropping_a_station_removes_its_load(town):
    net, _ = town
    n_loads = len(net.load)
    pp_cpts.drop_evcs(net, 0)
    assert len(net.load) == n_loads - 1
    assert net.load["evcs"].dropna().tolist() == ["depot"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": 99}, "bus 99 is not in net.bus"),
        ({"capacity_vph": -1}, "capacity_vph is -1"),
        ({"queue_factor": float("nan")}, "queue_factor is nan"),
        ({"min_price_per_mwh": 300}, r"min_price_per_mwh \(300\) is above max_price_per_mwh"),
        ({"max_mean_tariff_per_mwh": 10}, "above max_mean_tariff_per_mwh"),
        ({"name": "mall"}, "already in use"),
        ({"operator": None}, "no operator"),
    ],
)
def test_a_bad_station_is_refused_and_changes_nothing(town, change, message):
    net, _ = town
    before = pp.to_json(net)
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.create_evcs(net, **{"bus": 1, "road_node": "west", "operator": "X", "capacity_vph": 5} | change)
    assert pp.to_json(net) == before


def test_updating_a_station_moves_its_load_or_changes_nothing(town):
    net, _ = town
    with pytest.raises(pp_cpts.InputError, match="capacity_vph"):
        pp_cpts.update_evcs(net, "mall", bus=7, capacity_vph=0)
    assert net.load["bus"][net.load["evcs"] == "mall"].item() == 5
    pp_cpts.update_evcs(net, "mall", bus=7, road_node="east")
    assert net.load["bus"][net.load["evcs"] == "mall"].item() == 7
    assert net.evcs["road_node"].tolist() == ["east", "south"]


def test_a_profile_never_scales_a_station(town):
    net, _ = town
    before = grid_cost(net, {"mall": 0.3, "depot": 0.1})
    pp_cpts.set_profile(net, "load", "scaling", [0.7, 0.9])
    assert grid_cost(net, {"mall": 0.3, "depot": 0.1}) == pytest.approx(before)
    with pytest.raises(pp_cpts.InputError, match="is a station"):
        pp_cpts.set_profile(net, "load", "scaling", [1, 1], index=net.load.index[-1])


def test_a_removed_profile_leaves_the_static_value(town):
    net, _ = town
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", None)
    assert pp_cpts.run_soc_opf(net).dlmp[0].tolist() == pytest.approx([20, 20], abs=1e-4)


def test_a_net_of_a_later_format_is_refused(town):
    town[0]["cpts_format_version"] = FORMAT_VERSION + 1
    with pytest.raises(pp_cpts.InputError, match="Upgrade"):
        pp_cpts.run_soc_opf(town[0])


def test_a_station_snaps_to_the_nearest_bus_and_node_within_the_limit():
    net, road = pp_cpts.networks.synthetic_city(49, 10, 2, 1, 1)
    node = road.nodes[24]
    site = pp_cpts.nearest_site(net, road, node["x"], node["y"] + 0.001, max_distance_m=9000)
    assert site.road_node == 24
    assert site.road_distance_m == pytest.approx(111.2, abs=0.1)
    with pytest.raises(pp_cpts.InputError, match="m away, and the limit is 500 m"):
        pp_cpts.nearest_site(net, road, node["y"], node["x"])

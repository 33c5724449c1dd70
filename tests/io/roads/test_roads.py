import networkx as nx
import pytest

import pp_cpts

NET = """<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 5
<END OF METADATA>

~ init term capacity length time b power speed toll type ;
1 3 100 2.0 0 0.15 4 0 0 1 ;
3 9 200 4.0 6 0.15 4 0 50 1 ;
3 9 300 4.0 7 0 0 0 0 1 ;
9 2 100 1.0 1.5 0.15 4.5 0 0 1 ;
9 3 0 1.0 0 0.15 4 0 0 1 ;
"""
TRIPS = "<TOTAL OD FLOW> 45\n<END OF METADATA>\nOrigin 1\n 1 : 5.0;  2 : 40.0;\nOrigin\t2\n"


def write(folder, **texts):
    paths = [folder / ".".join(name.rsplit("_", 1)) for name in texts]
    for path, text in zip(paths, texts.values()):
        path.write_text(text)
    return paths


def test_tntp_with_zones_parallel_links_and_things_left_out(tmp_path):
    files = write(tmp_path, net=NET, trips=TRIPS, nodes="Node X Y ;\n1 0.5 2 ;\n")
    with pytest.warns(pp_cpts.CptsWarning) as caught:
        road = pp_cpts.read_tntp(*files, distance_weight=0.5, toll_weight=0.02, ev_share=0.25)
    assert ["1 unusable link" in str(caught[0].message), "1 trip within a zone" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert dict(road.nodes(data="through", default=True)) == {1: False, 2: False, 3: True, 9: True}
    assert road.edges[3, 9, 0]["toll"] == pytest.approx((2 + 1) * 10 / 60)
    assert road.graph["demand"]["trips"].to_numpy().tolist() == [[1, 2, 30, 10]]
    assert road.graph["left_out"] == {"links": [[9, 3]], "intrazonal_vph": 5}
    assert road.nodes[1]["x"] == 0.5


@pytest.mark.parametrize(
    ("net", "message"),
    [(NET.replace("200", "2OO"), "line 8: found"), (NET[:-28], "declares 5 links but holds 4"), (TRIPS, "line 3")],
)
def test_a_damaged_tntp_file_is_refused(tmp_path, net, message):
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.read_tntp(*write(tmp_path, net=net))


def test_munich_loses_only_its_unusable_links(shared):
    with pytest.warns(pp_cpts.CptsWarning, match="unusable links"):
        road = pp_cpts.read_tntp(shared / "tntp/munich_net.tntp")
    assert road.number_of_edges() + len(road.graph["left_out"]["links"]) == 1872
    assert all(link["capacity_vph"] > 0 and link["free_flow_min"] < 1e9 for *_, link in road.edges(data=True))


def test_gmns_units_lanes_directions_and_closed_links(tmp_path):
    write(
        tmp_path,
        config_csv="long_length,speed,currency\nmile,mph,US cents\n",
        node_csv="node_id,x_coord,y_coord,zone_id,node_type\n1,1000,0,7,centroid\n2,2600,0,7,\n3,4200,0,8,\n",
        link_csv="link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,allowed_uses,toll\n"
        'a,1,2,true,1,30,900,2,"auto,bus",50\nb,2,3,false,1,60,1000,1,,\nc,3,1,true,2,5,100,1,walk,\n',
        demand_csv="o_zone_id,d_zone_id,volume\n7,8,20\n",
    )
    with pytest.warns(pp_cpts.CptsWarning, match="1 link closed to cars.*'c'"):
        road = pp_cpts.read_gmns(tmp_path)
    assert list(road.edges()) == [(1, 2), (2, 3), (3, 2)]
    assert [road.edges[1, 2, 0][name] for name in ("free_flow_min", "capacity_vph", "toll")] == pytest.approx(
        [2, 1800, 0.5]
    )
    assert road.graph["demand"]["trips"].to_numpy().tolist() == [[1, 3, 20, 0]]


def test_lima_declares_miles_but_gives_feet_and_is_assigned(shared):
    with pytest.raises(pp_cpts.InputError, match="declares lengths in mile.*look like foot.*length_unit"):
        pp_cpts.read_gmns(shared / "gmns_lima")
    with pytest.warns(pp_cpts.CptsWarning):
        road = pp_cpts.read_gmns(shared / "gmns_lima", length_unit="ft")
    result = pp_cpts.run_traffic_assignment(road)
    assert result.converged
    assert 5 < 60 * result.totals["driving_h"] / road.graph["demand"]["trips"]["gv_vph"].sum() < 10


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("tags", "speed_kmh", "capacity_vph", "guessed"),
    [
        ({"highway": "primary", "maxspeed": "30 mph", "lanes": "4", "oneway": False}, 48.28032, 2400, (0, 0)),
        ({"highway": "primary", "maxspeed": "70|100", "lanes": ["3", "2"], "oneway": True}, 85, 2400, (0, 0)),
        ({"highway": ["residential", "tertiary"], "maxspeed": "signals"}, 30, 600, (1, 1)),
        ({"highway": "motorway", "maxspeed": ["none", "120"], "oneway": True}, 120, 4000, (0, 1)),
        ({"highway": "road", "maxspeed": "50", "speed_kph": 42.0, "lanes": "1"}, 42, 600, (0, 0)),
    ],
)
def test_osm_tags(tmp_path, tags, speed_kmh, capacity_vph, guessed, as_file):
    graph = nx.MultiDiGraph([(1, 2, {"length": 500.0, **tags}), (2, 3, {"length": 9.0, "highway": "footway"})])
    graph.nodes[1].update(x=7.9, y=-48.4)
    if as_file:
        for attributes in [graph.nodes[1], *(data for *_, data in graph.edges(data=True))]:
            attributes.update({name: str(value) for name, value in attributes.items()})
        nx.write_graphml(graph, tmp_path / "road.graphml")
    with pytest.warns(pp_cpts.CptsWarning):
        road = pp_cpts.read_osmnx(tmp_path / "road.graphml" if as_file else graph)
    assert dict(road.nodes(data=True)) == {1: {"x": 7.9, "y": -48.4}, 2: {}}
    link = road.edges[1, 2, 0]
    assert [link["free_flow_min"], link["capacity_vph"]] == pytest.approx([30 / speed_kmh, capacity_vph])
    assert (road.graph["guessed"]["speed"], road.graph["guessed"]["lanes"]) == guessed

import bz2
import gzip

import networkx as nx
import osmium
import pytest

import pp_cpts
from pp_cpts.io.roads import osm

pytestmark = pytest.mark.filterwarnings("ignore:Of [0-9,]+ links?, defaults gave")

METRES_PER_STEP = 1111.95  # 0.01 degrees of latitude
STREET = {"highway": "residential"}


def extract(ways, node_tags=None):
    """Node n lies n steps north of the equator. Nodes from 90 on are beyond the map's edge."""

    def tagged(tags):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())

    nodes = sorted({node for own, _ in ways for node in own if node < 90})
    text = "".join(
        f'<node id="{node}" lat="{node / 100}" lon="0">{tagged((node_tags or {}).get(node, {}))}</node>'
        for node in nodes
    )
    for number, (own, tags) in enumerate(ways, 1):
        text += f'<way id="{number}">' + "".join(f'<nd ref="{node}"/>' for node in own) + tagged(tags) + "</way>"
    return f'<?xml version="1.0" encoding="UTF-8"?><osm version="0.6">{text}</osm>'


def read(tmp_path, *arguments):
    (tmp_path / "town.osm").write_text(extract(*arguments))
    return pp_cpts.read_osm(tmp_path / "town.osm")


@pytest.mark.parametrize("suffix", [".osm", ".osm.gz", ".osm.bz2", ".osm.pbf"])
def test_every_packing_gives_the_same_road_with_its_bends(tmp_path, suffix):
    text = extract([([1, 2, 3], STREET), ([3, 4], STREET | {"maxspeed": "60"})]).encode()
    (tmp_path / "plain.osm").write_bytes(text)
    path = tmp_path / f"town{suffix}"
    if suffix == ".osm.pbf":
        with osmium.SimpleWriter(str(path)) as writer:
            for entity in osmium.FileProcessor(str(tmp_path / "plain.osm")):
                writer.add(entity)
    else:
        path.write_bytes({".osm": bytes, ".osm.gz": gzip.compress, ".osm.bz2": bz2.compress}[suffix](text))
    road = pp_cpts.read_osm(path)
    assert sorted(road.edges()) == [(1, 3), (3, 1), (3, 4), (4, 3)]
    assert road.edges[3, 1, 0]["geometry"] == "LINESTRING (0 0.03, 0 0.02, 0 0.01)"
    assert road.edges[1, 3, 0]["length_m"] == pytest.approx(2 * METRES_PER_STEP, rel=1e-4)
    assert road.edges[3, 4, 0]["free_flow_min"] == pytest.approx(METRES_PER_STEP / 1000, rel=1e-4)


CLOSED = [
    {"railway": "rail"},
    {"building": "yes"},
    STREET | {"access": "no"},
    STREET | {"access": "private"},
    STREET | {"motor_vehicle": "no"},
    STREET | {"access": "yes", "motorcar": "no"},
    {"highway": "steps"},
]


@pytest.mark.filterwarnings("ignore:town.osm")
@pytest.mark.parametrize("tags", CLOSED)
def test_cars_take_no_short_cut_that_is_closed_to_them(tmp_path, tags):
    road = read(tmp_path, [([1, 2], STREET), ([2, 3], STREET), ([1, 3], tags)])
    assert nx.shortest_path(road, 1, 3) == [1, 2, 3]


@pytest.mark.parametrize("tags", [*CLOSED, {"highway": ["residential", "steps"]}])
def test_nor_in_a_graph_of_osmnx(tags):
    graph = nx.MultiDiGraph([(1, 2, STREET), (2, 3, STREET), (1, 3, tags)])
    nx.set_edge_attributes(graph, 100.0, "length")
    with pytest.warns(pp_cpts.CptsWarning, match="Left out 1 edge"):
        assert list(pp_cpts.read_osmnx(graph).edges()) == [(1, 2), (2, 3)]


@pytest.mark.parametrize(
    ("tags", "lanes", "kmh"),
    [
        ({"lanes": 3, "lanes:forward": 2, "lanes:backward": 1}, [2, 1], 30),
        ({"lanes": 4, "lanes:psv": 2, "maxspeed": "DE:urban"}, [1, 1], 50),
        ({"maxspeed": "walk", "access": "no", "motor_vehicle": "destination"}, [1, 1], 7),
    ],
)
def test_lanes_and_speeds(tmp_path, tags, lanes, kmh):
    road = read(tmp_path, [([1, 2], STREET | tags)])
    assert [road.edges[*ends, 0]["capacity_vph"] / 600 for ends in ((1, 2), (2, 1))] == lanes
    assert road.edges[1, 2, 0]["free_flow_min"] == pytest.approx(0.06 * METRES_PER_STEP / kmh, rel=1e-4)


def test_cut_ways_barriers_one_way_traps_and_islands_are_counted(tmp_path):
    ways = [
        ([1, 2, 3, 99], STREET),
        ([3, 4], STREET | {"oneway": "yes"}),
        ([5, 1], STREET | {"oneway": "-1"}),
        ([2, 6, 7, 8], STREET),
    ]
    with pytest.warns(pp_cpts.CptsWarning, match="kept 2 junctions"):
        road = read(tmp_path, ways, {6: {"barrier": "bollard"}})
    assert set(road) == {1, 3}
    counts = {"closed_ways": 0, "cut_ways": 1, "barriers": 1, "n_parts": 3, "n_nodes": 4, "n_links": 4}
    assert road.graph["left_out"] == counts


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<!DOCTYPE html><html>Too many requests</html>", "is a web page"),
        (b'{"type": "FeatureCollection"}', "is JSON"),
        (b"", "is empty"),
        (extract([([1, 2], STREET)]).encode()[:-30], "damaged or cut short"),
        (extract([([1, 2], {"waterway": "river"})]).encode(), "no street for cars"),
    ],
)
def test_a_file_of_the_wrong_kind_is_named(tmp_path, content, message):
    (tmp_path / "town.osm").write_bytes(content)
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.read_osm(tmp_path / "town.osm")


def test_a_country_is_refused_by_its_size(tmp_path):
    with (tmp_path / "country.osm.pbf").open("wb") as file:
        file.truncate(osm.MAX_PACKED_BYTES + 1)
    with pytest.raises(pp_cpts.InputError, match="the limit is 150 MB. Cut it down"):
        pp_cpts.read_osm(tmp_path / "country.osm.pbf")


def test_nanjing_is_one_part_that_carries_trips(shared):
    with pytest.warns(pp_cpts.CptsWarning, match="end at the map's edge"):
        road = pp_cpts.read_osm(shared / "real/nanjing.osm.gz")
    assert nx.is_strongly_connected(road)
    assert len(road) > 4000
    pp_cpts.set_demand(road, pp_cpts.make_trips(road, 20_000, ev_share=0, zones=20, mean_trip_min=5))
    assert pp_cpts.run_traffic_assignment(road).converged


@pytest.mark.parametrize(
    ("tags", "kmh", "lanes"),
    [
        ({"highway": "pedestrian", "motor_vehicle": "destination"}, 7, 0.25),
        (STREET | {"maxspeed": "GB:zone20"}, 32.187, 1),
        (STREET | {"maxspeed": "DE:zone20"}, 20, 1),
        (STREET | {"oneway": "yes", "lanes": "2", "lanes:forward": "1", "lanes:bus:backward": "1"}, 30, 1),
        (STREET | {"oneway": "yes", "lanes": "3", "lanes:backward": "1", "lanes:psv": "1"}, 30, 2),
        (STREET | {"oneway": "yes", "lanes": "3", "lanes:psv": "1"}, 30, 2),
    ],
)
def test_speeds_and_lanes_of_unusual_streets(tmp_path, tags, kmh, lanes):
    link = read(tmp_path, [([1, 2], tags), ([2, 3, 1], STREET | {"oneway": "yes"})]).edges[1, 2, 0]
    assert (0.06 * link["length_m"] / link["free_flow_min"], link["capacity_vph"]) == pytest.approx(
        (kmh, 600 * lanes), 1e-4
    )


def test_a_locked_gate_is_closed(tmp_path):
    with pytest.warns(pp_cpts.CptsWarning, match="1 barrier"):
        road = read(tmp_path, [([1, 2], STREET), ([2, 3, 4], STREET)], {3: {"barrier": "gate", "locked": "yes"}})
    assert set(road) == {1, 2}


@pytest.mark.parametrize(("suffix", "pack"), [(".osm", bytes), (".osm.gz", gzip.compress)])
def test_a_reply_that_timed_out_is_refused(tmp_path, suffix, pack):
    remark = '<remark> runtime error: Query timed out in "print" at line 4 after 26 seconds. </remark></osm>'
    (path := tmp_path / f"town{suffix}").write_bytes(
        pack(extract([([1, 2], STREET)]).replace("</osm>", remark).encode())
    )
    with pytest.raises(pp_cpts.InputError, match="only a part of the map.*timed out"):
        pp_cpts.read_osm(path)


@pytest.mark.parametrize("tags", [{"highway": "motorway"}, {"highway": "primary", "junction": "circular"}])
def test_osmnxs_edges_against_an_implied_direction_are_left_out(tags):
    graph = nx.MultiDiGraph()
    for ends, is_reversed in (((1, 2), False), ((2, 1), True)):
        graph.add_edge(*ends, length=100, lanes="2", oneway=False, reversed=is_reversed, **tags)
    with pytest.warns(pp_cpts.CptsWarning, match="1 edge against the direction"):
        road = pp_cpts.read_osmnx(graph)
    assert list(road.edges(data="capacity_vph")) == [(1, 2, 4000 if tags["highway"] == "motorway" else 2400)]

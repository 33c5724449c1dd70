import networkx as nx
import pytest

import pp_cpts
from tests.io.roads.test_roads import write

pytestmark = pytest.mark.filterwarnings("ignore:Of . links?, defaults gave")

CONFIG = "long_length,speed\nkm,kph\n"
NODES = "node_id,x_coord,y_coord\n1,0,0\n2,1000,0\n3,2000,0\n"
HEADER = "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes"


def minutes(road):
    return {(tail, head): pytest.approx(value) for tail, head, value in road.edges(data="free_flow_min")}


def test_trips_between_zones_of_several_nodes_cross_between_the_zones(tmp_path):
    rows = "".join(f"{node},{node},{node + 1},false,1,60,1000,1\n" for node in (1, 2, 3))
    nodes = "node_id,x_coord,y_coord,zone_id\n1,0,0,2\n2,1000,0,2\n3,2000,0,1\n4,3000,0,1\n"
    demand = "o_zone_id,d_zone_id,volume\n1,2,100\n"
    write(tmp_path, config_csv=CONFIG, node_csv=nodes, link_csv=f"{HEADER}\n{rows}", demand_csv=demand)
    with pytest.warns(pp_cpts.CptsWarning, match="no centroid"):
        road = pp_cpts.read_gmns(tmp_path)
    links = pp_cpts.run_traffic_assignment(road).links.query("flow_vph > 0")
    used = set(zip(links["from_node"], links["to_node"], links["flow_vph"]))
    assert used == {("zone 1", 3, 100), (3, 2, 100), (2, "zone 2", 100)}


def test_dtalites_delay_function_sets_the_time(tmp_path):
    links = f"{HEADER},VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1\na,1,2,true,1,60,500,1,2,500,1,1\n"
    nodes = "node_id,zone_id\n1,1\n2,2\n"
    write(tmp_path, node_csv=nodes, link_csv=links, demand_csv="o_zone_id,d_zone_id,volume\n1,2,1000\n")
    assert pp_cpts.run_traffic_assignment(pp_cpts.read_gmns(tmp_path)).links["time_min"].tolist() == [6]


def test_blank_lengths_and_speeds_with_units(tmp_path):
    links = (
        f"{HEADER},allowed_uses,geometry\n"
        "a,1,2,true,1,25 mph,500,1,,\n"
        'b,2,3,true,,60,500,1,,"LINESTRING (1000 0, 1000 750, 2000 750, 2000 0)"\n'
        "c,3,1,true,,,,,walk,\n"
    )
    write(tmp_path, config_csv=CONFIG, node_csv=NODES, link_csv=links)
    with pytest.warns(pp_cpts.CptsWarning, match="1 link closed to cars"):
        road = pp_cpts.read_gmns(tmp_path)
    assert minutes(road) == {(1, 2): 60 / (25 * 1.609344), (2, 3): 2.5}
    assert road.edges[2, 3, 0]["geometry"].startswith("LINESTRING (1000 0, 1000 750")


def test_a_shapefiles_short_headers_use_groups_and_blank_volumes(tmp_path):
    write(
        tmp_path,
        config_csv=CONFIG,
        node_csv="node_id,zone_id\n1,1\n2,2\n3,3\n",
        link_csv="link_id,from_node_,to_node_id,directed,length,free_speed,capacity,lanes,allowed_us\n"
        "a,1,2,true,1,60,500,1,everyone\nb,2,3,true,2,60,500,1,motors\nc,3,1,true,1,5,500,1,slow\n",
        use_group_csv='use_group,uses\neveryone,"motors, slow"\nmotors,"auto, truck"\nslow,"walk, bike"\n',
        demand_csv="o_zone_id,d_zone_id,volume\n1,3,20\n1,2,\n",
    )
    with pytest.warns(pp_cpts.CptsWarning, match="closed to cars|have no volume"):
        road = pp_cpts.read_gmns(tmp_path)
    assert minutes(road) == {(1, 2): 1, (2, 3): 2}
    assert road.graph["demand"]["trips"].to_numpy().tolist() == [[1, 3, 20, 0]]


def test_osm2gmns_gives_metres_without_a_config(tmp_path):
    write(tmp_path, node_csv=NODES, link_csv=f"{HEADER},osm_way_id,allowed_uses\n1,1,2,1,1000,30,900,2,77,auto\n")
    assert nx.get_edge_attributes(road := pp_cpts.read_gmns(tmp_path), "capacity_vph") == {(1, 2, 0): 1800}
    assert minutes(road) == {(1, 2): 2}


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    with pytest.raises(pp_cpts.InputError, match="is an OpenStreetMap extract.*read_osm"):
        pp_cpts.read_gmns(*write(tmp_path, town_osm="<osm version='0.6'></osm>"))


def test_an_infinite_length_is_refused_with_its_place(tmp_path):
    write(tmp_path, config_csv=CONFIG, node_csv=NODES, link_csv=f"{HEADER}\na,1,2,true,inf,50,500,1\n")
    with pytest.raises(pp_cpts.InputError, match="row 2, column length.*infinite"):
        pp_cpts.read_gmns(tmp_path)


def test_a_column_is_no_short_form_of_one_beside_it_and_a_total_is_no_node(tmp_path):
    links = f"{HEADER},link_type,link_type_name\n1,1,2,true,1,,1000,1,1,motorway\n"
    write(tmp_path, config_csv=CONFIG, node_csv=f"{NODES}Total,3000,0\n", link_csv=links)
    with pytest.warns(pp_cpts.CptsWarning, match="row 5: 'Total' looks like a total"):
        road = pp_cpts.read_gmns(tmp_path)
    assert minutes(road) == {(1, 2): 60 / 110} and "Total" not in road


def quoted_links(header, *rows):
    return "\n".join([header, *(",".join(f'"{cell}"' for cell in row) for row in rows)]) + "\n"


def one_link(folder, config=CONFIG, **cells):
    """Read a road whose only link is 1 km long."""
    cells = {"from_node_id": 1, "to_node_id": 2, "directed": 1, "length": "1000 m"} | cells
    write(folder, config_csv=config, node_csv=NODES, link_csv=quoted_links(",".join(cells), cells.values()))
    return pp_cpts.read_gmns(folder).edges[1, 2, 0]


OSMNX_EDGES = [  # from, to, oneway, length, highway, maxspeed, lanes
    (1, 2, False, 1000.0, ["residential", "tertiary"], ["25 mph", "20 mph"], ["4", "5"]),
    (2, 1, False, 1000.0, ["residential", "tertiary"], ["25 mph", "20 mph"], ["4", "5"]),
    (2, 3, True, 1010.0, "primary", "70|100", ["2", "3"]),  # two carriageways
    (3, 2, True, 1020.0, "primary", "none", "3"),
    (1, 3, False, 2000.0, "secondary", "fixme", "2"),
    (3, 1, False, 2000.0, "secondary", "DE:rural", "2"),
    (1, 3, True, 2100.0, ["residential", "pedestrian"], "", ""),
]


@pytest.mark.parametrize(
    "header",
    [
        "from_node_id,to_node_id,remark,length,facility_type,free_speed,lanes",
        "from_node_id,to_node_id,oneway,length,highway,maxspeed,lanes",
    ],
)
def test_a_file_converted_from_osmnx_gives_the_road_of_read_osmnx(tmp_path, header):
    tags = ("oneway", "length", "highway", "maxspeed", "lanes")
    graph = nx.MultiDiGraph([(tail, head, dict(zip(tags, values))) for tail, head, *values in OSMNX_EDGES])
    write(tmp_path, node_csv=NODES, link_csv=quoted_links(header, *OSMNX_EDGES))
    with pytest.warns(pp_cpts.CptsWarning) as caught:
        road = pp_cpts.read_gmns(tmp_path)
        expected = pp_cpts.read_osmnx(graph)
    for name in ("free_flow_min", "capacity_vph", "length_m"):
        assert nx.get_edge_attributes(road, name) == nx.get_edge_attributes(expected, name)
    assert road.edges[1, 2, 0]["free_flow_min"] == pytest.approx(60 / (22.5 * 1.609344))
    assert [road.edges[*ends, 0]["capacity_vph"] for ends in [(1, 2), (2, 3)]] == [2 * 600, 2 * 1200]
    assert road.graph["guessed"]["speed"] == 2
    assert any("halved for 4 two-way links" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("cell", "speed_kmh"),
    [
        ("['25 mph', '20 mph']", 22.5 * 1.609344),
        ("['50 km/h', '30']", (50 + 30 * 1.609344) / 2),
        ("70|100", 85 * 1.609344),
        ("30;50", 40 * 1.609344),
        ("['30' '50']", 40 * 1.609344),
        ("[nan, '40']", 40 * 1.609344),
        ("[30.0, 50.0]", 40 * 1.609344),
        ("DE:urban", 50),
        ("DE:zone30", 30),
        ("none", 60),
        ("signals", 60),
        ("<NA>", 60),
    ],
)
def test_bare_speeds_take_the_unit_of_the_config_and_the_others_keep_theirs(tmp_path, cell, speed_kmh):
    link = one_link(tmp_path, "long_length,speed\nkm,mph\n", facility_type="primary", free_speed=cell)
    assert link["free_flow_min"] == pytest.approx(60 / speed_kmh)


def test_words_for_nothing_and_lists_of_uses(tmp_path):
    cells = {"lanes": "3;2", "capacity": "None", "toll": "no", "directed": "None", "allowed_uses": "['auto', 'bike']"}
    link = one_link(tmp_path, facility_type="trunk", **cells)
    assert link["capacity_vph"] == 2 * 1800 and "toll" not in link
    with pytest.raises(pp_cpts.InputError, match="no link for cars"), pytest.warns(match="closed to cars"):
        one_link(tmp_path, allowed_uses="none")


@pytest.mark.parametrize(
    ("column", "cell"), [("lanes", "two"), ("lanes", "-1"), ("free_speed", "50|fast"), ("free_speed", "-5 mph")]
)
def test_a_cell_that_means_nothing_is_refused_with_its_place(tmp_path, column, cell):
    with pytest.raises(pp_cpts.InputError, match=f"row 2, column {column}"):
        one_link(tmp_path, **{column: cell})


def test_lanes_count_one_direction_unless_tags_are_unread_or_the_user_says_so(tmp_path):
    def capacities(**options):
        return [capacity for *_, capacity in pp_cpts.read_gmns(tmp_path, **options).edges(data="capacity_vph")]

    header = "from_node_id,to_node_id,directed,length,capacity,name,lanes"
    write(tmp_path, node_csv=NODES, link_csv=quoted_links(header, (1, 2, False, 1000, 500, ["Elm St", "Oak St"], 4)))
    with pytest.warns(pp_cpts.CptsWarning, match="pass lanes_both_ways=True"):
        assert capacities() == [2000, 2000]
    assert capacities(lanes_both_ways=True) == [1000, 1000]
    write(tmp_path, link_csv=quoted_links(header, (1, 2, False, 1000, 500, "Elm St", ["4", "5"])))
    assert capacities(lanes_both_ways=False) == [2000, 2000]


def test_streets_that_a_converter_wrote_twice_are_named(tmp_path):
    rows = [("a", 1, 2, 1000, 7), ("b", 1, 2, 1000, 7), ("c", 1, 2, 1200, 8)]
    write(tmp_path, node_csv=NODES, link_csv=quoted_links("link_id,from_node_id,to_node_id,length,osmid", *rows))
    with pytest.warns(pp_cpts.CptsWarning, match="1 link with the ends and the length of an earlier one: 'b'"):
        assert pp_cpts.read_gmns(tmp_path).number_of_edges() == 3


def test_a_twin_without_a_length_still_makes_a_street_two_way(tmp_path):
    rows = [(1, 2, 1100, 500, ["4", "5"]), (2, 1, "", 500, 4)]
    write(tmp_path, node_csv=NODES, link_csv=quoted_links("from_node_id,to_node_id,length,capacity,lanes", *rows))
    with pytest.warns(pp_cpts.CptsWarning, match="halved for 2|straight lines"):
        road = pp_cpts.read_gmns(tmp_path)
    assert list(nx.get_edge_attributes(road, "capacity_vph").values()) == [1000, 1000]


def test_a_link_table_without_rows_is_named(tmp_path):
    write(tmp_path, config_csv=CONFIG, node_csv=NODES, link_csv=f"{HEADER}\n")
    with pytest.raises(pp_cpts.InputError, match="link.csv has no rows"):
        pp_cpts.read_gmns(tmp_path)

import json
import sys

import networkx as nx
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_cpts
from pp_cpts import CptsWarning, InputError, load_study, run_soc_opf, save_study, set_profile
from pp_cpts.core.errors import collecting_warnings
from tests import systems
from tests.io.study.test_study import contents, edit

ODD = ["A5;E35", "auto;bike", "1.10", "1.1", "05", "5", "1,5", "#1", " a", "a\r\nb", "=1", "'x", "x", "X", "NA", "1e3"]
ODD += ["e\u0301", "true", "(0, 1)", "sep=;", '"', "a\tb", "1.200", "7.0", "07:00", "Toll", "_x000D_", "\x01"]
TEXTS = st.sampled_from(ODD) | st.text("07.,=+-@'\"a;#( )ß\n\t|", min_size=1, max_size=6).filter(str.strip)
CELLS = TEXTS | st.integers(-(10**12), 10**12) | st.floats(allow_nan=False) | st.booleans()


@settings(max_examples=25)
@given(
    st.lists(
        TEXTS | st.integers(-9, 10**10) | st.tuples(st.integers(0, 3), TEXTS), min_size=3, max_size=3, unique=True
    ),
    st.lists(TEXTS.map(str.strip), min_size=2, max_size=2, unique=True),
    st.dictionaries(TEXTS.filter(lambda name: name not in ("x", "y")), CELLS, max_size=3),
    st.sampled_from(["csv", "xlsx"]),
)
def test_whatever_is_saved_reads_back_the_same(tmp_path_factory, nodes, names, extras, table_format):
    folder, net, road = tmp_path_factory.mktemp("study"), systems.feeder(), nx.DiGraph()
    road.add_nodes_from((node, extras) for node in nodes)
    road.add_edges_from(zip(nodes, nodes[1:], [{"free_flow_min": 1, "capacity_vph": 9, **extras}] * 2))
    pp_cpts.set_demand(road, systems.trips((nodes[0], nodes[2], 1.0, 1.0)))
    for name, node in zip(names, nodes):
        pp_cpts.create_evcs(net, 1, node, name, name=name)
    for column, value in extras.items():
        net.evcs[column] = value
    set_profile(net, "ext_grid", "price_per_mwh", [1.5], scenario=names[0])
    with collecting_warnings():  # about names that look alike
        save_study(folder, net, road, table_format=table_format)
        new_net, new_road = load_study(folder)
    assert list(new_road.nodes(data=True)) == list(road.nodes(data=True))
    assert list(new_road.edges(data=True)) == list(road.edges(data=True))
    assert new_road.graph["demand"]["trips"].to_numpy().tolist() == [[nodes[0], nodes[2], 1, 1]]
    assert new_net.evcs.to_dict() == net.evcs.to_dict()
    assert new_net.cpts_profile.equals(net.cpts_profile)


@pytest.fixture
def folder(tmp_path, town):
    save_study(tmp_path, *town)
    return tmp_path


def test_ids_keep_their_meaning(folder):
    (folder / "nodes.csv").unlink()
    (folder / "links.csv").write_text("from_node,to_node,free_flow_min,capacity_vph\n1.10,5,1,9\n05,1.1,1,9\n")
    (folder / "trips.csv").write_text("origin,destination,gv_vph,ev_vph\n1.10,1.1,1,1\n")
    (folder / "stations.csv").write_text("name,operator,bus,road_node\n1.10,cno 1,3,05\n1.1,CNO 1,4,5\n")
    with pytest.warns(CptsWarning, match="'cno 1', 'CNO 1'"):
        net, road = load_study(folder)
    assert list(road.edges) == [("1.10", 5), (5, 1.1)]
    assert net.evcs["name"].tolist() == ["1.10", "1.1"]


@pytest.mark.parametrize("cell", ["A5;E35", '"auto;bike"', "a;b;c;d;e;f;g"])
def test_semicolons_within_the_cells_of_a_comma_separated_table(folder, cell):
    (folder / "trips.csv").write_text(f"origin,destination,gv_vph,ev_vph,via\nwest,east,1,2,{cell}\n")
    with pytest.warns(CptsWarning, match="'via' has no effect"):
        assert load_study(folder)[1].graph["demand"]["trips"]["via"].tolist() == [cell.strip('"')]


def test_a_matrix_with_other_rows_than_columns(folder):
    (folder / "trips.csv").write_text(",east,north,south\nwest,10,,30\n")
    edit(folder / "study.toml", "[demand]", "[demand]\nev_share = 0.5")
    trips = load_study(folder)[1].graph["demand"]["trips"]
    assert trips.to_numpy().tolist() == [["west", "east", 5, 5], ["west", "south", 15, 15]]


@pytest.mark.parametrize(
    "table",
    [
        "element,attribute,index,07:00,08:00\next_grid,price_per_mwh,all,50,70\nload,scaling,all,0.7,0.9",
        "Zeit;ext_grid.price_per_mwh;load.scaling\n12.06.2024 08:00;70;0,9\n12.06.2024 07:00;50;0,7",
        "period,ext_grid.0.price_per_mwh,load.scaling\n1,70,0.9\n0,50,0.7",
        "element,attribute,index,file,column,tz,0,1\next_grid,price_per_mwh,all,prices.csv,Deutsch,UTC\n"
        "load,scaling,all,,,,0.7,0.9",
    ],
)
def test_profiles_in_every_layout_give_the_same_grid(folder, town, table):
    (folder / "profiles.csv").write_text(table)
    (folder / "prices.csv").write_text(
        "von;Deutschland;Polen\n12.06.2024 04:00;-;1\n12.06.2024 05:00;50;1\n12.06.2024 06:00;70;1"
    )
    edit(folder / "study.toml", "[demand]", '[demand]\nstart = "2024-06-12 07:00 Europe/Berlin"')
    net, road = load_study(folder)
    assert run_soc_opf(net, start=road.graph["demand"]["start"]).cost == run_soc_opf(town[0]).cost
    before = contents(folder)
    save_study(folder, net, road)
    assert load_study(folder)[0].cpts_profile.equals(net.cpts_profile)
    assert (folder / "prices.csv").read_bytes() == before[folder.joinpath("prices.csv").relative_to(folder)]


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
def test_series_with_times_are_saved_whole(tmp_path, town, table_format):
    net, road = town
    index = pd.date_range("2024-10-26 23:00", periods=24, freq="15min", tz="Europe/Berlin")
    series = pd.Series(0.5 + index.minute / 700, index)
    set_profile(net, "ext_grid", "price_per_mwh", 100 * series)
    set_profile(net, "load", "scaling", series.tz_localize(None), [1, 2], scenario="wall")
    pp_cpts.update_demand(road, start=index[16], profile=series, choice=pp_cpts.ChargingChoice(400 * series))
    tariff = pd.DataFrame({"depot": 200 * series, "mall": 190 * series})
    save_study(tmp_path, net, road, {"tariff": tariff}, table_format=table_format)
    new_net, new_road = load_study(tmp_path)
    assert new_net.cpts_profile.equals(net.cpts_profile)
    assert new_road.graph["demand"] | {"trips": 0} == road.graph["demand"] | {"trips": 0}
    assert road.graph["demand"]["start"] == "2024-10-27 02:00+01:00 Europe/Berlin"
    assert pp_cpts.load_study_options(tmp_path)["tariff"].to_dict() == tariff.to_dict()


def test_a_study_reads_no_file_outside_its_folder(folder):
    (folder / "profiles.csv").write_text("element,attribute,index,file\nload,scaling,all,../other.csv")
    with pytest.raises(InputError, match="row 2.*outside the study's folder"):
        load_study(folder)


@pytest.mark.parametrize("place", ["top", "cell", "function"])
def test_a_net_that_names_a_module_is_refused_before_the_import(folder, monkeypatch, place):
    (folder / "planted.py").write_text("def Thing(text): pass")
    monkeypatch.syspath_prepend(folder)
    document = json.loads((folder / "net.json").read_text())
    planted = {"_module": "planted", "_class": "function" if place == "function" else "Thing", "_object": "Thing"}
    if place == "cell":
        table = json.loads(document["_object"]["bus"]["_object"])
        table["data"][0][0] = planted
        document["_object"]["bus"]["_object"] = json.dumps(table).replace("_module", "\\u005fmodule")
    else:
        document["_object"]["name"] = planted
    (folder / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="module 'planted'"):
        load_study(folder)
    assert "planted" not in sys.modules


def test_pandapowers_own_objects_still_open(tmp_path, town):
    net, road = town
    ConstControl(net, "load", "scaling", [1, 2], "a", DFData(pd.DataFrame({"a": [0.5, 0.6]})))
    pp.timeseries.OutputWriter(net)
    save_study(tmp_path, net, road)
    assert load_study(tmp_path)[0].controller.at[0, "object"].data_source.df["a"].tolist() == [0.5, 0.6]

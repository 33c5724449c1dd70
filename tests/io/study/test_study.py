import json
import re
import shutil
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import EvClass, Objective, TariffRule, load_study, save_study
from pp_cpts.core.checks import FORMAT_VERSION
from tests import systems

STORED = Path(__file__).parents[1] / "format_1"


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def awkward_study():
    net, road, _ = systems.random_system(1, n_periods=2, ev_classes=[EvClass("a", 0.25, 30), EvClass("b", 0.75)])
    names = {0: "=1+1", 1: "007", 2: (0, "a"), 3: "7", 4: "Köln, Süd"}
    trips = road.graph["demand"]["trips"].map(lambda node: names.get(node, node) if isinstance(node, int) else node)
    road = nx.relabel_nodes(road, names)
    pp_cpts.update_demand(road, trips=trips.assign(period=[0, 1, None, 1]))
    for index, node in net.evcs["road_node"].items():
        pp_cpts.update_evcs(net, index, road_node=names.get(node, node))
    next(iter(road.edges(data=True)))[2].update(toll=[0.1, 1 / 3], street="-high", lanes=2)
    pp_cpts.create_evcs(net, 1, "007", "<b>x", 1 / 3, name="=1+1", in_service=False)
    pp_cpts.drop_evcs(net, 0)
    net.line["max_loading_percent"] = [np.inf, 1e-20 / 3]
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [0.1 + 0.2, -5])
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [1, 2], scenario="2030")
    return net, road


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
@pytest.mark.parametrize("build", [awkward_study, systems.town, pp_cpts.networks.nguyen_dupuis_case18])
def test_the_round_trip_is_exact(tmp_path, build, table_format):
    net, road = build()
    save_study(tmp_path, net, road, table_format=table_format)
    new_net, new_road = load_study(tmp_path)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table):
            pd.testing.assert_frame_equal(
                new_net[name].astype(object).where(new_net[name].notna(), None),
                table.astype(object).where(table.notna(), None),
                check_exact=True,
                check_dtype=False,
                check_index_type=False,
            )
    assert type(new_road) is type(road)
    assert list(new_road.nodes(data=True)) == list(road.nodes(data=True))
    assert list(new_road.edges(data=True)) == list(road.edges(data=True))
    demand, new_demand = dict(road.graph["demand"]), dict(new_road.graph["demand"])
    pd.testing.assert_frame_equal(new_demand.pop("trips"), demand.pop("trips"), check_exact=True)
    assert new_demand == demand


def test_options_round_trip_and_outlive_a_save_without_them(tmp_path, town):
    options = {"seed": 3, "objective": Objective("welfare", min_profit=5), "tariff_rule": TariffRule("bus", [0, 1])}
    tariff = pd.DataFrame({"mall": [100.5, 90], "depot": [80.0, 95]})
    save_study(tmp_path, *town, options | {"tariff": tariff})
    save_study(tmp_path, *town)
    loaded = pp_cpts.load_study_options(tmp_path)
    assert loaded.pop("tariff").to_dict() == tariff.to_dict()
    assert loaded == options


def test_a_study_saved_by_a_german_spreadsheet_gives_the_same_equilibrium(tmp_path, town, town_result):
    save_study(tmp_path, *town)
    for path in tmp_path.glob("*.csv"):
        text = path.read_text().replace(",", ";").replace(".", ",").replace("true", "WAHR").replace("depot", "Süd")
        path.write_bytes(f"Tabelle für 2026;;\n\n{text};;\n".replace("\n", "\r\n").encode("cp1252"))
    result = pp_cpts.run_pricing_equilibrium(*load_study(tmp_path))
    assert result.price.columns.tolist() == ["mall", "Süd"]
    np.testing.assert_array_equal(result.price, town_result.price)


def test_trips_may_be_a_square_matrix(tmp_path, town):
    save_study(tmp_path, *town)
    (tmp_path / "trips.csv").write_text("Morning\nfrom/to;west;east\nwest;0;100,5\neast;40;\n")
    with pytest.raises(pp_cpts.InputError, match="is a matrix.*ev_share"):
        load_study(tmp_path)
    edit(tmp_path / "study.toml", "[demand]", "[demand]\nev_share = 0.5")
    trips = load_study(tmp_path)[1].graph["demand"]["trips"]
    assert trips.to_numpy().tolist() == [["west", "east", 50.25, 50.25], ["east", "west", 20, 20]]


def test_stations_are_added_removed_and_snapped_in_their_table(tmp_path):
    net, road = pp_cpts.networks.synthetic_city(400, 10, 2, 1, 1)
    save_study(tmp_path, net, road)
    x, y = json.loads(net.bus.at[100, "geo"])["coordinates"]
    (tmp_path / "stations.csv").write_text(f"name,operator,capacity_vph,x,y\nnew,Volt,9,{x},{y}\n")
    (tmp_path / "study.toml").write_text(
        (tmp_path / "study.toml").read_text() + "\n[files]\nmax_snap_distance_m = 2000\n"
    )
    loaded = load_study(tmp_path)[0]
    assert loaded.load.dropna(subset="evcs")[["evcs", "bus"]].to_numpy().tolist() == [["new", 100]]
    assert loaded.load.index.is_unique


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.toml", "shift_cost", "shift_costs", r"study.toml, line \d+: 'shift_costs'.*Did you mean 'shift_cost'"),
        ("study.toml", "[run]", "[run]\nperiod_h = 2", r"Move it under \[demand\]"),
        ("study.toml", "period_h = 1", "period_h = 0,5", "decimals need a point"),
        ("study.toml", "period_h = 1", "period_h = -1", r"line \d+: period_h is -1"),
        ("study.toml", "format_version = ", "format_version = 9", "Upgrade"),
        ("links.csv", "west,north", "west,nort", "links.csv, row 2, column to_node.*Did you mean 'north'"),
        ("stations.csv", "mall,Volt,5", "mall,Volt,55", "stations.csv, row 2.*bus 55"),
        ("stations.csv", "queue_factor", "queuefactor", "Did you mean 'queue_factor'"),
        ("profiles.csv", "load,scaling", "load,scale", "profiles.csv, row 3.*Did you mean 'scaling'"),
        ("net.json", "pandapowerNet", "x", "net.json is no pandapower net"),
    ],
)
def test_a_fault_is_reported_with_its_place(tmp_path, town, file, old, new, message):
    save_study(tmp_path, *town)
    edit(tmp_path / file, old, new)
    with pytest.raises(pp_cpts.InputError, match=message):
        load_study(tmp_path)


def test_saving_keeps_other_files_and_refuses_to_replace_foreign_ones(tmp_path, town, town_result):
    (tmp_path / "notes.txt").write_text("mine")
    for _ in range(2):
        save_study(tmp_path, *town)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (tmp_path / "other").mkdir()
    for name, save in (
        ("links.csv", lambda folder: save_study(folder, *town)),
        ("price.csv", lambda folder: pp_cpts.save_result(folder, town_result)),
    ):
        (tmp_path / "other" / name).write_text("mine")
        before = contents(tmp_path)
        with pytest.raises(pp_cpts.InputError, match=f"{name}.*will not replace"):
            save(tmp_path / "other")
        assert contents(tmp_path) == before


def test_a_total_under_the_nodes_is_no_node(tmp_path, town):
    save_study(tmp_path, *town)
    (tmp_path / "nodes.csv").write_text("node\nwest\nnorth\neast\nsouth\nTotal\n")
    with pytest.warns(pp_cpts.CptsWarning, match="'Total' looks like a total"):
        assert set(load_study(tmp_path)[1]) == set(town[1])


def test_a_result_loads_exactly_with_its_settings(tmp_path, town):
    result = pp_cpts.run_pricing_equilibrium(*town, seed=5, objective=Objective(peak_cost_per_mw=3), effort=0)
    pp_cpts.save_result(tmp_path, result, *town)
    loaded = pp_cpts.load_result(tmp_path)
    for part, original in ((loaded, result), (loaded.grid, result.grid), (loaded.traffic, result.traffic)):
        for name, value in vars(original).items():
            if isinstance(value, (pd.DataFrame, pd.Series)):
                assert getattr(part, name).equals(value), name
    assert (loaded.settings, loaded.versions, loaded.summary()) == (result.settings, result.versions, result.summary())
    assert pp_cpts.load_study_options(tmp_path / "input")["seed"] == 5
    with pytest.raises(pp_cpts.InputError, match="read from disk"):
        loaded.traffic.elasticity()


def test_names_never_become_formulas_in_exported_tables(tmp_path, town):
    net, road = town
    pp_cpts.create_evcs(net, 2, "west", "@x", 10, name="=1+1")
    pp_cpts.save_result(
        tmp_path / "result", pp_cpts.run_pricing_equilibrium(net, road, tariff=120, effort=0), net, road
    )
    for path in tmp_path.rglob("*.csv"):
        assert not re.search(r'(^|,)"?[=@]', path.read_text(), re.MULTILINE), path
    save_study(tmp_path / "study", net, road, table_format="xlsx")
    cell = openpyxl.load_workbook(tmp_path / "study" / "stations.xlsx").active["A4"]
    assert (cell.data_type, cell.value) == ("s", "'=1+1")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_still_open(tmp_path, version):
    shutil.copytree(STORED.with_name(f"format_{version}"), tmp_path / "stored")
    result, (net, road) = pp_cpts.load_result(tmp_path / "stored"), load_study(tmp_path / "stored" / "input")
    on_road_mw = result.load_mw.loc[:, result.price.notna().all()]
    np.testing.assert_allclose(pp_cpts.run_traffic_assignment(road, net, result.price).load_mw, on_road_mw, atol=1e-6)
    clock = {"start": road.graph["demand"]["start"], "period_h": result.grid.period_h}
    assert pp_cpts.run_soc_opf(net, result.draw_mw, **clock).cost == pytest.approx(result.grid.cost)
    assert result.status == "converged"
    paid = (result.tariff * result.draw_mw).to_numpy().sum() / result.draw_mw.to_numpy().sum()
    assert result.figures["energy_weighted_tariff"] == pytest.approx(paid)
    assert result.bills.iloc[:, :4].sum().sum() + result.wallboxes["energy"].sum() == pytest.approx(
        result.figures["network_revenue"]
    )
    pp_cpts.save_result(tmp_path / "again", result, net, road)
    pp_cpts.write_report(tmp_path / "report.html", net, road, result, compare=False)
    assert "Who gains" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("reason", "status"),
    [
        ("no pure equilibrium was found. At the point of least regret", "no_equilibrium"),
        ("the run returns its best point so far, because it was interrupted", "stopped"),
        ("this tariff overloads the grid", "limits_broken"),
        ("the tariffs did not settle on the DLMPs of the load that they cause", "stop_rule_missed"),
    ],
)
def test_a_result_of_format_1_gets_its_status_from_its_message(tmp_path, reason, status):
    document = json.loads((STORED / "result.json").read_text())
    document["result"]["value"] |= {"converged": False, "messages": [f"Not converged: {reason}."]}
    (tmp_path / "result.json").write_text(json.dumps(document))
    assert pp_cpts.load_result(tmp_path).status == status


def test_a_choice_ranges_and_chargers_survive_a_study_folder(tmp_path):
    net, road = systems.choosing_town()
    save_study(tmp_path, net, road)
    loaded_net, loaded_road = load_study(tmp_path)
    assert loaded_net.evcs.equals(net.evcs)
    before, after = (pp_cpts.run_traffic_assignment(*study) for study in ((road, net), (loaded_road, loaded_net)))
    np.testing.assert_allclose(after.class_load_mw, before.class_load_mw, atol=1e-7)


def test_chargers_stand_in_for_the_capacity_in_a_table(tmp_path, town):
    save_study(tmp_path, *town)
    (tmp_path / "stations.csv").write_text("name,operator,bus,road_node,n_chargers\nmall,Volt,5,north,6\n")
    assert load_study(tmp_path)[0].evcs["capacity_vph"].tolist() == [12]
    edit(tmp_path / "stations.csv", ",6", ",2.5")
    with pytest.raises(pp_cpts.InputError, match="n_chargers"):
        load_study(tmp_path)


def test_stations_of_earlier_formats_get_defaults_and_keep_their_own_columns(tmp_path):
    shutil.copytree(STORED / "input", tmp_path / "study")
    table = pd.read_csv(tmp_path / "study/stations.csv", dtype=str)
    table.assign(pv_mw="planned").to_csv(tmp_path / "study/stations.csv", index=False)
    with (tmp_path / "study/study.toml").open("a") as settings:
        settings.write('\n[files.extra_columns]\nstations = ["pv_mw"]\n')
    with pytest.warns(pp_cpts.CptsWarning, match="'pv_mw' date from before"):
        net = load_study(tmp_path / "study")[0]
    assert set(net.evcs["own_pv_mw"]) == {"planned"}
    assert net.evcs[["pv_mw", "battery_mw", "max_draw_mw"]].drop_duplicates().to_numpy().tolist() == [[0, 0, np.inf]]

    net.evcs = net.evcs.iloc[:, : net.evcs.columns.get_loc("markup_per_mwh")].assign(battery_mw=2.0)
    net.cpts_format_version = 3
    with pytest.warns(pp_cpts.CptsWarning, match="date from before"):
        pp_cpts.update_evcs(net, net.evcs["name"].iloc[0], max_draw_mw=1)
    assert set(net.evcs["own_battery_mw"]) == {2}
    assert net.evcs["max_draw_mw"].tolist()[:2] == [1, np.inf]


def test_a_net_of_a_later_patch_release_of_pandapower_opens(tmp_path, town, monkeypatch):
    save_study(tmp_path, *town)
    monkeypatch.setattr("pandapower.__format_version__", "3.0.9")
    monkeypatch.setattr(sys.modules["pandapower.convert_format"], "__format_version__", "3.0.9")
    assert load_study(tmp_path)[0].line.equals(town[0].line)

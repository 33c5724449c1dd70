"""A study of connection requests, from `init` to the decision."""

import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.cli.commands import BAD_INPUT
from tests import systems
from tests.cli.test_cli import call

HEADER = "name;bus;n_chargers;power_kw;energy_mwh_per_year;session_kwh;arrivals;x;y\n"
TWO_DAYS = ("--start", "2024-06-11 Europe/Berlin", "--end", "2024-06-13")


@pytest.fixture
def study(tmp_path):
    net = systems.feeder()
    net.ext_grid = net.ext_grid.drop(columns="price_per_mwh")
    net.line["max_i_ka"] = 0.1
    net.bus.at[2, "geo"] = '{"type": "Point", "coordinates": [8.0, 48.0]}'
    pp.create_load(net, 2, 1.0)
    pp.to_json(net, tmp_path / "grid.json")
    code, output = call(
        "init", tmp_path / "study", "--net", tmp_path / "grid.json", "--start", "2024-01-01 Europe/Berlin"
    )
    assert (code, "to 2025-01-01" in output, "standard profile of households" in output) == (0, True, True)
    return tmp_path / "study"


def test_requests_are_rows_of_the_stations_table(study, tmp_path):
    assert {"name", "bus", "power_kw", "energy_mwh_per_year", "arrivals"} <= set(pd.read_csv(study / "stations.csv"))
    assert not (study / "links.csv").exists()
    (study / "log.csv").write_text(
        "start,end,kWh\n2023-05-02 09:10,2023-05-02 09:40,25\n2023-05-03 09:20,2023-05-03 09:50,35\n"
    )
    rows = "trucks;1;8;1000;9000;;Truck_Stop;;\nshop;;4;150;36,6;;log.csv;8,0;48,0\n"
    (study / "stations.csv").write_text(HEADER + rows)
    code, output = call("check", study)
    assert (code, "2 stations" in output) == (0, True)

    assert call("run", study, *TWO_DAYS, "--out", tmp_path / "out")[0] == 0
    result = pp_cpts.load_result(tmp_path / "out")
    assert result.stations["bus"].to_dict() == {"trucks": 1, "shop": 2}
    assert set(result.load_mw.index[result.load_mw["shop"] > 0].hour) == {9}
    assert result.risk.stations.at["trucks", "peak_mw"] > 3
    assert call("run", tmp_path / "out" / "input", "--no-risk")[0] == 0

    remedy = ("--remedy", "reinforcement", "--runs", 10, "--no-sensitivity")
    code, output = call("compare", study, *TWO_DAYS, *remedy, "--out", tmp_path / "decision")
    assert (code, pp_cpts.load_result(tmp_path / "decision").best) == (0, "reinforcement")


def test_all_faulty_requests_are_named_with_their_rows(study):
    rows = "a;1;1;50;9000;;;;\nb;1;8;150;-3;;;;\nc;1;8;150;;;;;\nd;1;8;150;9;;higway;;\n"
    (study / "stations.csv").write_text(HEADER + rows)
    code, output = call("check", study)
    output = " ".join(output.split())
    assert code == BAD_INPUT
    for fault in ("row 2: Station 'a' asks for", "row 3", "row 4: the station has no road_node", "'highway'?"):
        assert fault in output

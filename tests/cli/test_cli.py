import inspect
import subprocess
import sys

import pandapower
import pandas as pd
import pytest
from click.testing import CliRunner

import pp_cpts
from pp_cpts.cli import commands as cli
from pp_cpts.cli.console import NOT_CONVERGED
from pp_cpts.model.road.demand import read_demand
from pp_cpts.networks.shapes import WEEKDAY_TRAFFIC
from tests import systems
from tests.io.roads.test_osm import STREET, extract
from tests.io.roads.test_roads import NET, TRIPS, write
from tests.io.study.test_study import contents, edit


def call(*arguments):
    outcome = CliRunner().invoke(cli.main, [str(argument) for argument in arguments], catch_exceptions=False)
    return outcome.exit_code, outcome.output


@pytest.fixture
def study(tmp_path, town):
    pp_cpts.save_study(tmp_path / "study", *town, {"tariff": 100, "effort": 0})
    return tmp_path / "study"


def test_help_loads_no_numerical_library():
    script = "import sys, pp_cpts.cli.commands; print([name for name in ('numpy', 'pandas') if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_every_public_name_loads():
    assert all(getattr(pp_cpts, name) is not None for name in pp_cpts.__all__)


def test_run_has_a_flag_for_every_option_of_the_runner():
    flags = {parameter.name for parameter in cli.run.params} | {"objective", "tariff_rule", "executor"}
    assert set(list(inspect.signature(pp_cpts.run_pricing_equilibrium).parameters)[2:]) <= flags
    assert set(vars(pp_cpts.Objective())) | set(vars(pp_cpts.TariffRule())) <= flags


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
def test_init_writes_a_study_that_checks_and_never_overwrites_one(tmp_path, table_format):
    assert call("init", tmp_path, "--format", table_format)[0] == 0
    assert call("check", tmp_path) == (0, "No faults: 36 buses, 4 stations, 19 road links and 6 trip rows.\n")
    before = contents(tmp_path)
    code, output = call("init", tmp_path)
    assert code == cli.BAD_INPUT and "already holds a study" in output
    assert contents(tmp_path) == before


def test_run_prints_a_summary_and_writes_tables_and_a_report(study, tmp_path):
    code, output = call("run", study, "--out", tmp_path / "out", "--game", "cooperative")
    assert code == 0
    assert "cooperative game, tariff 100: converged" in output
    assert pd.read_csv(tmp_path / "out/tariff.csv").to_dict("list") == {
        "period": [0, 1],
        "mall": [100, 100],
        "depot": [100, 100],
    }
    first = (tmp_path / "out/report.html").read_bytes()
    assert call("report", tmp_path / "out", "--out", tmp_path / "again.html")[0] == 0
    assert (tmp_path / "again.html").read_bytes() == first
    assert call("run", study, "--out", tmp_path / "out", "--tariff", tmp_path / "out/tariff.csv", "--no-report")[0] == 0
    assert not (tmp_path / "out/report.html").exists()


def test_flags_build_the_objective_and_the_rule(study, tmp_path):
    flags = "--tariff optimal --goal welfare --peak-cost 2 --tariff-groups all --tariff-blocks a,a --scenario base=1"
    assert call("run", study, "--out", tmp_path / "out", "--no-report", *flags.split())[0] == 0
    settings = pp_cpts.load_result(tmp_path / "out").settings
    assert settings["objective"] == pp_cpts.Objective("welfare", peak_cost_per_mw=2)
    assert settings["tariff_rule"] == pp_cpts.TariffRule("all", ["a", "a"])


def test_check_lists_faults_of_all_files_at_once(study):
    edit(study / "links.csv", "6,400", "6,-400")
    edit(study / "trips.csv", "500.0", "many")
    edit(study / "stations.csv", "Volt,5", "Volt,77")
    edit(study / "study.toml", "effort = 0", 'effort = -1\nmetod = "aem"')
    edit(study / "study.toml", "energy_kwh = 45", "energy_kwh = 0")
    code, output = call("check", study)
    assert code == cli.BAD_INPUT
    for part in ("links.csv, row 2", "trips.csv, row 2", "bus 77", "effort is -1", "'method'?", "energy_kwh is 0"):
        assert part in output


def test_non_convergence_has_its_own_exit_code_and_still_saves(tmp_path, town):
    systems.put_behind_weak_line(town[0], "depot", 0.005)
    pp_cpts.save_study(tmp_path / "study", *town)
    code, output = call(
        "run", tmp_path / "study", "--tariff", "120", "--effort", "0", "--out", tmp_path / "out", "--no-report"
    )
    assert code == NOT_CONVERGED
    assert "BROKEN" in output
    assert len(pd.read_csv(tmp_path / "out/violations.csv")) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nguyen_dupuis", "Did you mean 'nguyen_dupuis_case18'"),
        ("run {study} --tariff optimla", "Did you mean 'optimal'"),
        ("run {study} --tariff none.csv", "does not exist"),
        ("run {study} --scenario cloudy", "weight of scenario"),
        ("run {study} --out {study}/net.json", "not a folder"),
        ("run {study}/net.json", "Give the folder"),
        ("run {study}/..", "study.toml does not exist"),
        ("report {study}", "holds no result.json"),
        ("sweep {study} {study}/study.toml --out {study}/out", "not a setting"),
    ],
)
def test_a_users_mistake_is_a_message_and_exit_code_2(study, arguments, message):
    code, output = call(*(part.format(study=study) for part in arguments.split()))
    assert code == cli.BAD_INPUT
    assert message in output


def test_init_goes_from_a_grid_and_a_map_to_a_report(tmp_path):
    pandapower.to_json(systems.feeder(3, float("nan")), tmp_path / "grid.json")
    ways = [([node, node + 1], STREET) for node in range(1, 12)]
    (tmp_path / "town.osm").write_text(extract(ways))
    study, files = tmp_path / "study", ["--net", tmp_path / "grid.json", "--road", tmp_path / "town.osm"]
    code, output = call("init", study, *files, "--zones", 6, "--total-vph", 400, "--ev-share", 0.03)
    assert (code, "with synthetic trips: 388 cars and 12 charging EVs" in output) == (0, True)
    assert "no station in service" in call("check", study)[1]

    rows = [{"name": "a", "bus": 1, "road_node": 3}, {"name": "b", "bus": 2, "road_node": 9}]
    table = pd.DataFrame(rows, columns=pd.read_csv(study / "stations.csv").columns)
    assert {"max_draw_mw", "battery_mw", "battery_mwh"} <= set(table)
    table.assign(operator=["Volt", "Ampere"], n_chargers=4).to_csv(study / "stations.csv", index=False)
    code, output = call("run", study, "--out", tmp_path / "out", "--effort", 0)
    assert (code, "The trips are synthetic" in output) == (0, True)
    assert pp_cpts.load_result(tmp_path / "out").price.shape == (24, 2)
    assert (tmp_path / "out/report.html").exists()


def test_init_takes_the_trips_of_a_tntp_road(tmp_path):
    pandapower.to_json(systems.feeder(), tmp_path / "grid.json")
    road, trips = write(tmp_path, town_net_tntp=NET, town_trips_tntp=TRIPS)
    files = ["--net", tmp_path / "grid.json", "--road", road, "--trips", trips, "--ev-share", 0.25]
    code, output = call("init", tmp_path / "study", *files[:2], *files[4:])
    assert (code, "--trips, --ev-share can only go with --road" in output) == (cli.BAD_INPUT, True)
    code, output = call("init", tmp_path / "study", *files)
    assert (code, "with your trips" in output) == (0, True)


def test_init_says_when_a_weekdays_traffic_does_not_fit_the_nets_profiles(tmp_path):
    pp_cpts.set_profile(net := systems.feeder(), "ext_grid", "price_per_mwh", [50, 60, 70])
    pandapower.to_json(net, tmp_path / "grid.json")
    road, trips = write(tmp_path, town_net_tntp=NET, town_trips_tntp=TRIPS)
    code, output = call("init", tmp_path / "study", "--net", tmp_path / "grid.json", "--road", road, "--trips", trips)
    assert (code, "have 3 periods and not 24" in output) == (0, True)


def test_check_refuses_more_periods_than_equipment_allows(tmp_path):
    net, road = systems.village()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50] * 201)
    pp_cpts.update_demand(road, profile=[1] * 201)
    pp_cpts.update_evcs(net, "mall", battery_mw=0.05, battery_mwh=0.1)
    pp_cpts.save_study(tmp_path, net, road)
    code, output = call("check", tmp_path)
    assert (code, "periods, with batteries" in output) == (cli.BAD_INPUT, True)


@pytest.mark.parametrize("start", [None, "2024-06-12 Europe/Berlin"])
def test_init_gives_quarter_hours_the_weekdays_shape(tmp_path, start):
    index = None if start is None else pd.date_range("2024-06-12", periods=96, freq="15min", tz="Europe/Berlin")
    pp_cpts.set_profile(net := systems.feeder(), "ext_grid", "price_per_mwh", pd.Series(range(96), index))
    pandapower.to_json(net, tmp_path / "grid.json")
    road, trips = write(tmp_path, town_net_tntp=NET, town_trips_tntp=TRIPS)
    assert call("init", tmp_path / "study", "--net", tmp_path / "grid.json", "--road", road, "--trips", trips)[0] == 0
    demand = read_demand(pp_cpts.load_study(tmp_path / "study")[1])
    assert (demand.period_h, demand.profile[::4].tolist()) == (0.25, list(WEEKDAY_TRAFFIC))

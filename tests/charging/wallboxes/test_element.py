"""Wallboxes as a pandapower element, and in study folders."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from tests import systems
from tests.charging.wallboxes.test_charging import charged
from tests.cli.test_cli import call
from tests.systems import NIGHT, sessions, street


def with_both_kinds(net):
    prices = pd.Series(np.arange(4000) % 37 + 10.0, pd.date_range("2024-06-01", periods=4000, freq="15min"))
    log = sessions(("2024-06-12 18:07:31", 12, 1 / 3, 3), ("2024-06-12 19:00", 9, 30, 2), zone="Europe/Berlin")
    pp_cpts.create_wallboxes(net, log.assign(user=["007", "=1+1"]), behaviour="cheapest", name="007", tariff=NIGHT)
    mixed, dynamic = {"cheapest": 2 / 3, "spread": 1 / 3}, pp_cpts.Tariff(prices)
    pp_cpts.create_wallboxes(net, "home", [4, 2, 4, 3, 2, 2], 7.4, mixed, tariff=dynamic, random_delay_min=10, seed=3)
    return net


def same_load(one, other):
    (load, table), (other_load, other_table) = charged(one), charged(other)
    assert load.sum().sum() > 0 and load.to_numpy() == pytest.approx(other_load.to_numpy(), abs=1e-9)
    assert table["total"].tolist() == pytest.approx(other_table["total"].tolist())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_they_survive_json_and_excel(tmp_path):
    net = with_both_kinds(street())
    same_load(net, pp.from_json_string(pp.to_json(net)))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    same_load(net, loaded := pp.from_excel(str(tmp_path / "net.xlsx")))
    pp_cpts.drop_wallboxes(loaded, "007")
    assert len(loaded.wallboxes) == 1


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_they_follow_reindexing_merging_and_dropping():
    net = with_both_kinds(street())
    moved = copy.deepcopy(net)
    pp.toolbox.reindex_buses(moved, {bus: 50 - bus for bus in net.bus.index})
    pp.toolbox.create_continuous_elements_index(moved, start=7)
    same_load(net, moved)
    pp_cpts.update_wallboxes(other := copy.deepcopy(net), power_kw=3.7)
    merged = pp.toolbox.merge_nets(net, other, validate=False, merge_results=False)
    total = charged(merged)[0].sum(axis=1)
    assert total.tolist() == pytest.approx((charged(net)[0].sum(axis=1) + charged(other)[0].sum(axis=1)).tolist())
    before = charged(net)[1].query("bus != 4")
    pp.toolbox.drop_buses(net, [4])
    assert charged(net)[1]["energy_mwh"].tolist() == before["energy_mwh"].tolist()


def test_a_change_keeps_the_users_and_a_faulty_one_keeps_the_net():
    net = with_both_kinds(street())
    before, text = charged(net, days=7)[1], pp.to_json(net)
    for faulty in ({"power_kw": -1}, {"buses": [99]}, {"behaviour": {"spread": 0.5}}, {"colour": 1}):
        with pytest.raises(pp_cpts.InputError):
            pp_cpts.update_wallboxes(net, **faulty)
    assert pp.to_json(net) == text
    pp_cpts.update_wallboxes(net, tariff=100, behaviour="immediate")
    after = charged(net, days=7)[1]
    assert after["energy_mwh"].tolist() == pytest.approx(before["energy_mwh"].tolist(), abs=0.03)
    assert after["total"][2:].tolist() == pytest.approx((100 * after["energy_mwh"][2:]).tolist())
    pp_cpts.update_wallboxes(net, "007", in_service=False)
    pp_cpts.update_wallboxes(net, 1, buses=[3, 3])
    assert charged(net)[1]["bus"].tolist() == [3, 3]
    for name in ("007", "wallboxes"):
        pp_cpts.drop_wallboxes(net, name)
    assert pp.toolbox.nets_equal(net, street()) and set(net) == set(street())


def test_a_profile_for_all_loads_leaves_theirs_alone():
    net = with_both_kinds(street())
    before = pp_cpts.run_soc_opf(net, start="2024-06-12")
    pp_cpts.set_profile(net, "load", "scaling", [0] * 24)
    net.load["controllable"], net.load["scaling"] = net.load["wallbox_group"].notna(), 0.5
    after = pp_cpts.run_soc_opf(net, start="2024-06-12")
    assert after.wallbox_mw.equals(before.wallbox_mw) and after.wallbox_mw.sum().sum() > 0
    assert (after.import_mw[0] - after.loss_mw).tolist() == pytest.approx(
        after.wallbox_mw.sum(axis=1).tolist(), abs=1e-7
    )


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
def test_a_study_folder_gives_them_back(tmp_path, table_format):
    net, road = systems.village()
    pp_cpts.create_wallboxes(net, "work", [9], name="gone")
    pp_cpts.create_evcs(with_both_kinds(net), 7, "home", "Volt", 5)
    pp_cpts.drop_wallboxes(net, "gone")
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", None)
    pp_cpts.set_profile(net, "wallboxes", "power_kw", pd.Series([2, 7.4], ["0:00", "12:00"]), "wallboxes")
    pp_cpts.save_study(tmp_path, net, road, table_format=table_format)
    loaded = pp_cpts.load_study(tmp_path)[0]
    same_load(net, loaded)
    assert loaded.load[["name", "bus"]].equals(net.load[["name", "bus"]]) and loaded.wallboxes.index.tolist() == [1, 2]
    assert "cpts_session" not in (tmp_path / "net.json").read_text()


def test_the_command_line_runs_wallboxes_without_a_road(tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    study.mkdir()
    pp.to_json(street(), study / "net.json")
    (study / "log.csv").write_text("Start;Ende;kWh;Nutzer\n13.06.2022 18:00;14.06.2022 07:00;22,5;a\n")
    (study / "study.toml").write_text(
        'format_version = 6\n[run.tariff]\nenergy = [{per_mwh = 90}, {per_mwh = 10, hours = ["00:00", "06:00"]}]\n'
        '[[wallboxes]]\nsessions = "log.csv"\nbuses = [2]\nbehaviour = "cheapest"\n'
        '[[wallboxes]]\nname = "homes"\nsessions = "home"\nbuses = [3, 3, 4]\ntariff = 200\n'
    )
    assert "4 wallboxes" in call("check", study)[1] and "--start and --end" in call("run", study)[1]
    code, output = call("run", study, "--start", "2024-06-10", "--end", "2024-06-12", "--out", out)
    assert code == 0 and "coincidence factor" in output and "With vehicles coming at random" in output
    result = pp_cpts.load_result(out)
    assert result.wallboxes.at[0, "total"] == pytest.approx(0.225) and result.wallbox_mw[2].idxmax().hour == 0
    assert result.day("2024-06-11").wallbox_mw.to_numpy() == pytest.approx(result.wallbox_mw[24:].to_numpy())
    assert "makes no new peak" in (out / "report.html").read_text(encoding="utf-8")
    (study / "study.toml").write_text((study / "study.toml").read_text().replace("[3, 3, 4]", "[3, 44]"))
    assert "wallboxes 2: buses holds 44" in call("check", study)[1]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_merged_groups_of_one_name_can_be_changed_saved_and_dropped(tmp_path):
    nets = [street(), street(), street()]
    for net, power_kw in zip(nets, (11, 11, 22)):
        pp_cpts.create_wallboxes(net, "home", [2, 3] * 3, power_kw)
    merged = nets[0]
    for net in nets[1:]:
        merged = pp.toolbox.merge_nets(merged, net, validate=False, merge_results=False)
    assert charged(merged)[1]["power_kw"].value_counts().to_dict() == {11: 12, 22: 6}
    pp_cpts.save_study(tmp_path, merged, None)
    same_load(merged, pp_cpts.load_study(tmp_path)[0])
    pp_cpts.update_wallboxes(merged, behaviour="spread")
    assert charged(merged)[1]["behaviour"].tolist() == ["spread"] * 18
    pp_cpts.drop_wallboxes(merged)
    assert len(merged.load) == 9

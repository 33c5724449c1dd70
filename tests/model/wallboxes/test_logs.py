"""Logs at wallboxes: their zones, their overlaps, their highest power, and their places."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import CptsWarning, InputError, create_wallboxes
from pp_cpts.charging.wallboxes.users import Users
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.wallboxes.groups import read_groups
from tests.charging.wallboxes.test_charging import START, charged
from tests.systems import sessions, street

BERLIN = "Europe/Berlin"


@pytest.mark.parametrize("buses", [None, [2]])
@pytest.mark.parametrize(
    ("log_zone", "run_zone"), [("UTC", BERLIN), ("Etc/GMT-1", BERLIN), (BERLIN, "UTC"), (BERLIN, BERLIN)]
)
def test_the_zone_in_which_times_are_written_does_not_move_them(buses, log_zone, run_zone):
    evening = pd.Timestamp("2024-06-12 18:00", tz=BERLIN)
    create_wallboxes(net := street(), sessions((evening.tz_convert(log_zone), 10, 11, 2), zone=log_zone), buses)
    load_kw = charged(net, start=pd.Timestamp("2024-06-12", tz=run_zone), period_h=1)[0]
    assert load_kw.iloc[:, 0].idxmax() == evening


def test_a_log_in_utc_keeps_its_evenings_in_another_season_and_needs_a_run_with_a_zone():
    create_wallboxes(net := street(), sessions(("2024-06-12 16:00", 10, 11, 2), zone="UTC"), [2])
    with pytest.warns(CptsWarning, match="nearest season"):
        load_kw = charged(net, start=pd.Timestamp("2024-11-13", tz=BERLIN), period_h=1)[0]
    assert load_kw.iloc[:, 0].idxmax().hour == 18
    with pytest.warns(CptsWarning, match="in UTC, and the run has no time zone"):
        charged(net)


def test_a_log_without_users_is_dealt_out_to_wallboxes():
    log = sessions(*[(f"2024-06-12 18:0{minute}", 10, 14.4, 2) for minute in range(8)]).drop(columns="user")
    for buses, count in ((None, 8), ([2] * 5, 5)):
        with pytest.warns(CptsWarning, match="dealt out to 8 made-up users"):
            create_wallboxes(net := street(), log, buses, 7.2)
        load_kw, table = charged(net)
        assert load_kw.max().item() == pytest.approx(count * 7.2)
        assert table["energy_mwh"].tolist() == pytest.approx([0.0144] * count)
    with pytest.warns(CptsWarning, match="rows 1, 2 have no user"):
        create_wallboxes(net := street(), log[:3].assign(user=["a", None, ""]))
    assert len(charged(net)[1]) == 3


@pytest.mark.parametrize("buses", [None, [2]])
def test_overlapping_sessions_of_one_user_share_the_wallbox(buses):
    log = sessions(("2024-06-12 18:00", 10, 22, 2), ("2024-06-12 19:00", 3, 11, 2), ("2024-06-12 23:00", 1, 5, 2))
    with pytest.warns(CptsWarning, match="2 sessions would overlap.*share their wallbox"):
        create_wallboxes(net := street(), log.assign(user="a"), buses)
    assert charged(net, period_h=1)[0].iloc[17:25, 0].tolist() == pytest.approx([0, 11, 11, 11, 0, 0, 5, 0])


@given(
    st.lists(st.tuples(st.integers(0, 20), st.integers(1, 12), st.floats(0, 90)), min_size=1, max_size=8),
    st.sampled_from(["immediate", "cheapest", "spread"]),
    st.sampled_from([None, [2]]),
)
def test_no_wallbox_passes_its_rating_and_no_energy_is_lost(rows, behaviour, buses):
    log = sessions(*[(START + pd.Timedelta(hours=hour), stay_h, kwh, 2) for hour, stay_h, kwh in rows])
    with collecting_warnings():
        create_wallboxes(net := street(), log.assign(user="a"), buses, 7.2, behaviour, random_delay_min=30)
    load_kw, table = charged(net)
    assert load_kw.max().item() <= 7.2 + 1e-9
    assert 1000 * (table["energy_mwh"] + table["unmet_mwh"]).item() == pytest.approx(log["energy_kwh"].sum(), abs=1e-6)


def test_the_highest_power_reaches_the_visits_through_every_file(tmp_path):
    log = sessions(("2024-06-12 08:00", 2, 5, 2), ("2024-06-12 18:00", 2, 5, 2))
    create_wallboxes(net := street(), log.assign(power_kw=[3.7, np.nan]))
    create_wallboxes(net, log)
    pp_cpts.save_study(tmp_path, net, None)
    for copy in (net, pp.from_json_string(pp.to_json(net)), pp_cpts.load_study(tmp_path)[0]):
        powers_kw = [Users(group, Clock(24, 1, START)).planned.power_kw.tolist() for group in read_groups(copy)]
        assert powers_kw == [[3.7, np.inf], [np.inf, np.inf]]


def test_a_mask_is_no_list_of_buses():
    net = street()
    mask = net.bus["vn_kv"] < 1
    for buses in (mask, mask.to_numpy(), mask.tolist(), mask.astype("boolean")):
        with pytest.raises(InputError, match="as a mask does"):
            create_wallboxes(net, "home", buses)
    with pytest.raises(InputError, match="as a mask does"):
        create_wallboxes(net, sessions(("2024-06-12 18:00", 2, 5, True)))
    with pytest.raises(InputError, match="Give a list"):
        create_wallboxes(net, "home", net.bus[mask])
    create_wallboxes(net, "home", net.bus.index[mask])
    for group in (False, net.wallboxes["count"] > 0):
        with pytest.raises(InputError, match="one name or one index"):
            pp_cpts.drop_wallboxes(net, group)


def test_simbenchs_own_chargers_get_a_note_whose_remedy_works():
    net = street()
    net.load["profile"] = ["H0-A", "HLS_A_3.7", "APLS_B_11.0"]
    with pytest.warns(CptsWarning, match="rows 1, 2 are SimBench's own chargers") as notes:
        create_wallboxes(net, "home", [2])
    exec(re.search(r"set (net.*False)\.$", str(notes[0].message))[1], {"net": net})
    create_wallboxes(net, "home", [3])
    assert net.load["in_service"].tolist() == [True, False, False, True, True]

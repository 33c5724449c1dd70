"""Replays, against queueing theory, Campbell's theorem and pandapower."""

import gzip
import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import InputError, assess_risk, read_sessions, run_pricing_equilibrium
from tests import systems
from tests.market.operators.test_sites import kiosk
from tests.simulate.timeseries.test_year import WEEK, study


def log(stay_min, energy_kwh):
    start = pd.Timestamp("2024-01-01")
    return pd.DataFrame(
        {"arrival": start, "departure": start + pd.to_timedelta(stay_min, "min"), "energy_kwh": energy_kwh}
    )


def site(n_chargers=40, n_periods=24, **equipment):
    """Ten vehicles an hour take 45 kWh in 30 minutes."""
    net, road = kiosk([1] * n_periods, **equipment)
    pp_cpts.update_evcs(net, "kiosk", n_chargers=n_chargers, capacity_vph=2 * n_chargers)
    return net, road


def test_waits_follow_erlang_c_and_energy_is_the_equilibriums():
    net, road = site(7, 2)
    result = run_pricing_equilibrium(net, road, tariff=100)
    stays = -30 * np.log((np.arange(5000) + 0.5) / 5000)
    risk = assess_risk(net, result, 6000, log(stays, stays))
    queued = 5**7 / math.factorial(7) * 7 / 2
    wait_min = 30 / (7 - 5) * queued / (queued + sum(5**k / math.factorial(k) for k in range(7)))
    assert risk.wait_min == pytest.approx(wait_min, rel=0.08)
    assert (
        risk.intervals.at["energy_mwh", "low"] < result.figures["energy_mwh"] < risk.intervals.at["energy_mwh", "high"]
    )
    assert risk.energy_mwh == pytest.approx(result.figures["energy_mwh"], rel=0.01)


def test_an_overload_is_as_likely_as_the_poisson_count_says_and_as_pandapower_finds():
    from scipy.stats import poisson

    net, road = site(n_periods=4)
    systems.put_behind_weak_line(net, "kiosk", 8.5 * 0.09 / (3**0.5 * net.bus["vn_kv"].min()))
    result = run_pricing_equilibrium(net, road, tariff=100)
    risk = assess_risk(net, result, 1000, log([30.0], [45.0]), window_min=1)
    assert "at the mean load" in result.summary() and risk.overload_h == pytest.approx(4 * poisson.sf(8, 5), rel=0.12)
    (worst,) = risk.elements.to_dict("records")
    assert worst["low"] < worst["probability"] == risk.probability < worst["high"] and "line" in risk.summary()
    at_peak = pp_cpts.net_at_period(net, result, 0)
    at_peak.load.loc[at_peak.load["evcs"].notna(), "p_mw"] = risk.peak_mw.max(axis=None)
    pp.runpp(at_peak, numba=False)
    assert worst["value"] == pytest.approx(at_peak.res_line.at[worst["index"], "loading_percent"], abs=1e-5)


def test_a_limit_throttles_after_the_battery_and_demand_charges_fall_on_the_peaks():
    risks = []
    for battery in ({}, {"battery_mw": 0.3, "battery_mwh": 0.3}):
        net, road = site(max_draw_mw=0.7, demand_charge_per_mw=500, **battery)
        risks.append(risk := assess_risk(net, run_pricing_equilibrium(net, road, tariff=100), 200))
        assert risk.peak_mw.max(axis=None) == pytest.approx(0.7) and risk.probability == 0
        assert risk.bills.at["kiosk", "demand"] == pytest.approx(500 * risk.peak_mw.mean(axis=None))
    assert risks[0].bills.at["kiosk", "energy"] == pytest.approx(100 * (risks[0].energy_mwh - risks[0].curtailed_mwh))
    assert 0 < risks[1].curtailed_mwh < 0.2 * risks[0].curtailed_mwh


@pytest.mark.filterwarnings("ignore:The capacity_vph")
def test_a_long_run_is_replayed_and_a_seed_repeats_on_any_threads(monkeypatch):
    monkeypatch.setattr("pp_cpts.simulate.replay.replay._NODE_WINDOWS", 500)
    net, road = study()
    week = pp_cpts.run_timeseries(net, road, pp_cpts.Tariff(35, fixed_per_month=30, wholesale=True), **WEEK)
    net.line["max_loading_percent"], risks = 1.2 * week.figures["max_loading_percent"], []
    for threads, seed in (("1", 0), ("2", 0), ("2", 1)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        risks.append(assess_risk(net, week, 6, seed=seed))
    assert risks[0].summary() == risks[1].summary() != risks[2].summary()
    assert risks[0].n_days == 42 and risks[0].probability > 0
    np.testing.assert_allclose(risks[0].bills.sum(), week.bills.sum(), rtol=0.03)


def test_bad_arguments_are_refused():
    net, road = site(n_periods=1)
    result = run_pricing_equilibrium(net, road, tariff=100)
    for arguments, message in [
        ({"runs": 0}, "runs"),
        ({"window_min": 0.1}, "1 or more"),
        ({"sessions": log([-5.0], [3.0])}, "stay_h"),
        ({"sessions": "log.csv"}, "read_sessions"),
    ]:
        with pytest.raises(InputError, match=message):
            assess_risk(net, result, **arguments)
    with pytest.raises(InputError, match="another net"):
        assess_risk(systems.town()[0], result)


@pytest.mark.parametrize(
    "text",
    [
        "Start Date,End Date,Energy (kWh),User ID\n2024-06-13 17:30,2024-06-13 18:10,12.5,a",
        "Export\nBeginn;Ende;Verbrauch [Wh];Kunde\n13.06.2024 17:30;13.06.2024 18:10;12500;a",
        "userID,connectionTime,disconnectTime,kWhDelivered\na,2024-06-13T15:30:00Z,2024-06-13T16:10:00Z,12.5",
        "Start date,Start time,End date,End time,kWh,Driver\n6/13/2024,5:30 PM,6/13/2024,6:10 PM,12.5,a",
    ],
)
def test_ordinary_exports_read_alike(text, tmp_path):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(text.encode()))
    times = (pd.Timestamp(f"2024-06-13 {time}", tz="Europe/Berlin") for time in ("17:30", "18:10"))
    assert read_sessions(tmp_path / "log.csv.gz", "Europe/Berlin").iloc[0].tolist() == [*times, 12.5, "a"]


def test_faulty_rows_are_counted(tmp_path):
    rows = ["10:00,2024-01-01 11:00,5", "10:00,,5", "10:00,2024-01-01 09:00,5", "10:00,2024-01-01 11:00,0"]
    (path := tmp_path / "log.csv").write_text("Von,Bis,Menge\n" + "".join(f"2024-01-01 {row}\n" for row in rows))
    with pytest.raises(InputError, match="no column for the arrival"):
        read_sessions(path)
    with pytest.warns(pp_cpts.CptsWarning, match="1 with no end, 1 with a stay of 0 or less, 1 with no energy"):
        assert len(read_sessions(path, columns={"arrival": "Von", "departure": "Bis", "energy_kwh": "Menge"})) == 1


def test_the_real_logs_read_as_they_are(shared):
    fast = read_sessions(shared / "real/epfl_sessions.csv")
    assert len(fast) == 1878 and fast["energy_kwh"].mean() == pytest.approx(32.2, abs=0.05)
    with pytest.warns(pp_cpts.CptsWarning, match="of 35,377 rows.*38 with no end"):
        homes = read_sessions(shared / "real/norway_sessions.csv.gz", "Europe/Oslo")
    assert homes["user"].nunique() == 267 and homes["energy_kwh"].mean() == pytest.approx(12.7, abs=0.1)


@pytest.mark.parametrize("highest_tariff", [400, 125])
def test_max_risk_is_kept_or_said_to_be_out_of_reach(highest_tariff):
    net, road = site(n_periods=3, min_price_per_mwh=150, max_price_per_mwh=330)
    pp_cpts.update_evcs(net, "kiosk", max_tariff_per_mwh=highest_tariff, max_mean_tariff_per_mwh=highest_tariff)
    systems.put_behind_weak_line(net, "kiosk", 0.5 / (3**0.5 * net.bus["vn_kv"].min()))
    plain = run_pricing_equilibrium(net, road)
    assert plain.converged and plain.risk is None and assess_risk(net, plain).probability > 0.2
    if highest_tariff < 400:
        with pytest.warns(
            pp_cpts.ConvergenceWarning, match="No allowed tariff.*least found is .* line 2 .weak line. decides"
        ):
            assert run_pricing_equilibrium(net, road, max_risk=0.05).status == "risk_too_high"
        return
    safe = run_pricing_equilibrium(net, road, max_risk=0.05)
    assert safe.converged and safe.dso_profit < plain.dso_profit and "of the days" in safe.summary()
    assert 0.005 < assess_risk(net, safe, 4000, seed=7).probability < 0.05


def test_a_net_without_stations_has_the_risk_of_its_mean_load():
    pp_cpts.set_profile(net := pn.case33bw(), "load", "scaling", [1.0] * 23 + [1.4])
    days = pp_cpts.run_timeseries(net, None, start="2024-01-01", end="2024-01-03")
    risk = assess_risk(net, days, 2)
    assert (risk.probability, risk.overload_h, days.figures["overload_h"]) == (1, 2, 2)


def test_a_log_whose_dates_lost_their_format_in_a_spreadsheet_is_read(tmp_path):
    (tmp_path / "log.csv").write_text("Start;Ende;kWh\n45455,75;45456,3125;20,5\n45456,5;45456,53125;7\n")
    log = pp_cpts.read_sessions(tmp_path / "log.csv")
    assert log.iloc[0].tolist() == [pd.Timestamp("2024-06-12 18:00"), pd.Timestamp("2024-06-13 07:30"), 20.5]
    (tmp_path / "log.csv").write_text("Start;Ende;kWh\n")
    with pytest.raises(pp_cpts.InputError, match="no sessions"):
        pp_cpts.read_sessions(tmp_path / "log.csv")

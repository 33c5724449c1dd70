"""Many days in a row, against single runs of those days and of whole weeks."""

import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import loky
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from click.testing import CliRunner

import pp_cpts
from pp_cpts import ChargingChoice, DemandCharge, InputError, Tariff, run_pricing_equilibrium, run_timeseries
from pp_cpts.cli.commands import main
from pp_cpts.core.checks import FORMAT_VERSION
from pp_cpts.networks.shapes import FAST_CHARGING, WEEKDAY_TRAFFIC
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.timeseries import games
from tests import systems

ZONE = "Europe/Berlin"
TIME = pd.date_range("2024", "2025", freq="h", tz=ZONE, inclusive="left")
NETWORK = Tariff(35, wholesale=True, levies_per_mwh=20)
WEEK = {"start": f"2024-06-10 {ZONE}", "end": "2024-06-17"}


def study(seed=2, **demand):
    net, road, _ = systems.random_system(seed, 2, 1, **demand or {"choice": ChargingChoice(220)})
    generator = np.random.default_rng(seed)
    price = 50 + 40 * np.sin(np.arange(len(TIME)) / 4) + generator.normal(0, 35, 366)[TIME.dayofyear - 1]
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", pd.Series(price, TIME))
    pp_cpts.set_profile(net, "load", "scaling", WEEKDAY_TRAFFIC, pp.create_load(net, 2, 1.0, 0.2))
    pp_cpts.update_demand(road, start=TIME[0], profile=WEEKDAY_TRAFFIC, ev_profile=FAST_CHARGING, max_shift=0)
    for name in net.evcs["name"]:
        pp_cpts.update_evcs(net, name, min_price_per_mwh=0, max_price_per_mwh=500)
    return net, road


def one_run(net, road, time, **options):
    """Of the same periods, with the day's lists spelled out."""
    net, road = pp.from_json_string(pp.to_json(net)), road.copy()
    road.graph = dict(road.graph)
    pp_cpts.set_profile(net, "load", "scaling", np.take(WEEKDAY_TRAFFIC, time.hour), net.load.index[-1])
    lists = {name: road.graph["demand"][name] for name in ("profile", "ev_profile")}
    lists = {name: np.take(own, time.hour) for name, own in lists.items() if isinstance(own, list)}
    pp_cpts.update_demand(road, start=time[0], n_periods=len(time), **lists)
    return run_pricing_equilibrium(net, road, **options)


def assert_loads(ours, theirs, share):
    np.testing.assert_allclose(ours, theirs, atol=share * theirs.max(axis=None))


@pytest.mark.parametrize(
    ("start", "n_hours", "game"),
    [("2024-03-30", 23, "competitive"), ("2024-10-26", 25, "cooperative"), ("2024-05-11", 24, "regulated")],
)
def test_a_day_is_what_a_single_run_finds(start, n_hours, game):
    net, road = study()
    year = run_timeseries(net, road, NETWORK, start, end := pd.Timestamp(start) + pd.Timedelta(days=5), game)
    date = str((pd.Timestamp(start) + pd.Timedelta(days=1)).date())
    single = one_run(net, road, year.load_mw.loc[date].index, tariff=NETWORK, game=game)
    assert year.converged and len(single.time) == n_hours and year.time[-1].date() < end.date()
    for ours in (year.load_mw.loc[date], year.day(date).load_mw):
        assert_loads(ours, single.load_mw, 2e-3)
    np.testing.assert_allclose(year.line_loading_percent.loc[date], single.grid.line_loading_percent, atol=0.1)
    assert year.days.at[date, "driver_surplus"] == pytest.approx(single.figures["driver_surplus"], rel=2e-3)
    assert year.operator_profit.sum() + year.bills["total"].sum() == pytest.approx(
        (year.price * year.load_mw).sum().sum()
    )


@pytest.mark.parametrize(
    ("charges", "equipment"),
    [
        ([DemandCharge(9000)], {}),
        ([DemandCharge(60_000, "year", peaks=2), DemandCharge(4000, hours=("17:00", "20:00"))], {}),
        ([DemandCharge(9000)], {"battery_mw": 0.02, "battery_mwh": 0.02, "battery_efficiency": 0.7}),
    ],
)
def test_demand_charges_bind_across_days_as_in_one_run_over_all(charges, equipment):
    net, road = study()
    pp_cpts.update_evcs(net, net.evcs["name"].iloc[0], **equipment)
    sheet = Tariff(35, charges, wholesale=True)
    ours, free = (
        run_timeseries(net, road, own, WEEK["start"], "2024-06-13") for own in (sheet, Tariff(35, wholesale=True))
    )
    single = one_run(net, road, ours.time, tariff=sheet)
    assert ours.converged and (ours.draw_mw.max() < 0.97 * free.draw_mw.max()).all()
    np.testing.assert_allclose(ours.bills["demand"], single.bills["demand"], rtol=5e-3)
    np.testing.assert_allclose(ours.operator_profit, single.operator_profit, rtol=5e-3)
    if not equipment:  # in one run, a battery may also carry energy over midnight
        assert_loads(ours.load_mw, single.load_mw, 5e-3)


def test_a_limit_that_prices_do_not_keep_curtails():
    net, road = study()
    free = run_timeseries(net, road, 120, game="regulated", **WEEK)
    pp_cpts.update_evcs(net, name := free.load_mw.columns[0], max_draw_mw=(limit := 0.7 * free.load_mw[name].max()))
    year = run_timeseries(net, road, 120, game="regulated", **WEEK)
    assert year.converged and year.violations.empty and year.draw_mw[name].max() == pytest.approx(limit)
    assert year.figures["curtailed_mwh"] == pytest.approx((free.load_mw[name] - limit).clip(lower=0).sum(), rel=1e-3)
    assert year.figures[["energy_mwh", "curtailed_mwh"]].sum() == pytest.approx(free.figures["energy_mwh"], rel=1e-4)


def test_weekends_have_their_own_traffic_and_an_overload_is_a_finding():
    net, road = study()
    pp_cpts.update_demand(
        road, ev_profile=pd.Series(np.take(FAST_CHARGING, TIME.hour) * np.where(TIME.dayofweek > 4, 0.3, 1), TIME)
    )
    peak_mw = run_timeseries(net, road, 120, **WEEK).load_mw.iloc[:, 0].max()
    systems.put_behind_weak_line(net, net.evcs["name"].iloc[0], 0.9 * peak_mw / (3**0.5 * net.bus["vn_kv"].min()))
    week = run_timeseries(net, road, 120, **WEEK)
    assert week.converged and (week.days["overload_h"] > 0).tolist() == [True] * 5 + [False] * 2
    assert_loads(week.load_mw.loc["2024-06-15"], one_run(net, road, week.time[120:144], tariff=120).load_mw, 2e-3)
    assert f"BROKEN for {week.violations['time'].nunique()} h on 5 days" in week.summary()


def test_tiers_act_where_the_month_ends():
    tiered = Tariff(pp_cpts.EnergyCharge(150, tiers=[(0.5, 60)]))
    week, cheap = (run_timeseries(*study(), own, **WEEK) for own in (tiered, 60))
    assert_loads(week.load_mw, cheap.load_mw, 2e-3)
    np.testing.assert_allclose(week.bills["total"], 60 * week.draw_mw.sum() + 90 * 0.5 * 7 / 30)


def test_any_executor_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(games, "_DAYS_PER_TASK", 2)
    sheet = Tariff(35, DemandCharge(9000), wholesale=True)
    days = {"start": WEEK["start"], "end": "2024-06-14", "audit": False}
    alone = run_timeseries(*study(), sheet, **days)
    for executor in (ThreadPoolExecutor(2), loky.ProcessPoolExecutor(2)):
        with executor:
            pd.testing.assert_frame_equal(
                run_timeseries(*study(), sheet, executor=executor, **days).price, alone.price, rtol=1e-9
            )


def test_days_on_threads_of_its_own_end_the_same(monkeypatch):
    monkeypatch.setattr(games, "_DAYS_PER_TASK", 2)
    alone = run_timeseries(*study(), NETWORK, **WEEK, audit=False)
    monkeypatch.setattr(games, "_TRIPS_FOR_THREADS", range(10**9))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    pd.testing.assert_frame_equal(run_timeseries(*study(), NETWORK, **WEEK, audit=False).price, alone.price, rtol=1e-12)


def test_ctrl_c_returns_the_finished_days(monkeypatch, tmp_path):
    answer, calls = games.DayMarket.answer, []

    def answer_and_interrupt(market, day):
        calls.append(day)
        if len(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return answer(market, day)

    monkeypatch.setattr(games.DayMarket, "answer", answer_and_interrupt)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="Ctrl-C"):
        year = run_timeseries(*study(), Tariff(100, fixed_per_month=300), **WEEK)
    assert not year.converged and len(year.days) == 3 and len(year.vm_pu) == 72
    assert year.bills["fixed"].iloc[0] == pytest.approx(30) and len(year.day("2024-06-12").price) == 24


def test_a_gap_is_found_before_the_first_day(monkeypatch):
    monkeypatch.delattr(games.DayMarket, "answer")
    with pytest.raises(InputError, match="price_per_mwh has no value at 2025-01-01 00:00"):
        run_timeseries(*study(), 120, "2024-12-01", "2025-01-03")
    for arguments, message in [((None,), "needs a fixed one"), ((120, "2024-02-01", "2024-01-05"), "after the start")]:
        with pytest.raises(InputError, match=message):
            run_timeseries(*study(), *arguments)


@pytest.mark.parametrize("has_road", [True, False])
@pytest.mark.filterwarnings("ignore:Without a road")
def test_a_result_is_saved_and_loaded_whole(tmp_path, has_road):
    net, road = study()
    year = run_timeseries(net, road if has_road else None, NETWORK, f"2024-10-26 {ZONE}", "2024-10-30")
    pp_cpts.save_result(tmp_path, year)
    loaded = pp_cpts.load_result(tmp_path)
    for name, value in vars(year).items():
        if isinstance(value, (pd.DataFrame, pd.Series)):
            pd.testing.assert_frame_equal(
                pd.DataFrame(getattr(loaded, name)),
                pd.DataFrame(value),
                check_freq=False,
                check_column_type=False,
                check_index_type=False,
            )
    assert loaded.summary() == year.summary()
    pd.testing.assert_frame_equal(loaded.day("2024-10-27").load_mw, year.day("2024-10-27").load_mw)


def test_the_command_line_runs_a_study_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp_cpts.save_study("study", *study(), {"tariff": NETWORK})
    ran = CliRunner().invoke(main, ["run", "study", "--start", "2024-06-10", "--end", "2024-06-13", "--out", "out"])
    assert ran.exit_code == 0 and "3 days from 2024-06-10 00:00 Europe/Berlin: converged" in ran.output, ran.output
    assert len(pp_cpts.load_result("out").price) == 72 and (tmp_path / "out/report.html").stat().st_size < 1e7
    assert CliRunner().invoke(main, ["report", "out"]).exit_code == 0
    assert (
        "no use for effort" in CliRunner().invoke(main, ["run", "study", "--end", "2024-01-03", "--effort", "2"]).output
    )


def test_the_bundled_year_is_seeded_and_runs():
    (net, road), other = pp_cpts.networks.oberrhein_year(), pp_cpts.networks.oberrhein_year(1)[0]
    assert net.cpts_profile.equals(pp_cpts.networks.oberrhein_year()[0].cpts_profile)
    assert not net.cpts_profile.equals(other.cpts_profile)
    day = run_timeseries(net, road, NETWORK, "2024-01-10", "2024-01-11")
    assert day.converged and 50 < day.figures["energy_mwh"] < 100


@pytest.mark.parametrize("version", range(5, FORMAT_VERSION + 1))
def test_a_stored_long_run_still_opens(version):
    days = pp_cpts.load_result(Path(__file__).parents[2] / f"io/format_{version}/days")
    assert days.figures["wallbox_mwh"] == pytest.approx(days.period_h * days.wallbox_mw.sum().sum())
    with pytest.warns(pp_cpts.CptsWarning, match="n_chargers"):
        assert pp_cpts.assess_risk(run_of(days).study.net, days, 2).n_days == 4
    assert days.converged and days.risk.n_days == 6 and "2 days from 2024-06-12" in days.summary()
    assert_loads(days.day("2024-06-13").load_mw, days.load_mw.loc["2024-06-13"], 5e-3)

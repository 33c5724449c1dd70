"""Stations as a connection request states them."""

import math

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import InputError
from tests import systems

YEAR = {"start": "2024-01-01 Europe/Berlin", "end": "2025-01-01", "audit": False}
WEEK = {"start": "2024-06-10 Europe/Berlin", "end": "2024-06-17"}
REQUESTS = {
    "highway": {"n_chargers": 12, "power_kw": 300, "energy_mwh_per_year": 3000, "session_kwh": 40},
    "retail": {"n_chargers": 8, "power_kw": 150, "energy_mwh_per_year": 900, "session_kwh": 30},
    "truck_stop": {"n_chargers": 8, "power_kw": 1000, "energy_mwh_per_year": 9000, "session_kwh": 300},
}


def requested(*habits, **changes):
    net = systems.feeder()
    for habit in habits:
        pp_cpts.create_evcs(net, 1, name=habit, **REQUESTS[habit] | {"arrivals": habit} | changes)
    return net


def test_each_station_gets_its_declared_energy():
    net = requested(*REQUESTS)
    year = pp_cpts.run_timeseries(net, None, 100, **YEAR)
    declared = [request["energy_mwh_per_year"] for request in REQUESTS.values()]
    assert year.converged
    assert year.load_mw.sum().tolist() == pytest.approx(declared, rel=0.005)
    assert year.price.isna().all(axis=None)

    stations = pp_cpts.assess_risk(net, year, runs=2).stations
    assert stations["energy_mwh"].tolist() == pytest.approx(declared, rel=0.02)
    assert (stations["peak_mw"] <= [3.6, 1.2, 8]).all()
    assert (stations["peak_mw"] > year.load_mw.max()).all()
    assert not stations[["curtailed_mwh", "curtailed_h"]].any(axis=None)


def test_arrivals_follow_the_wall_clock_in_both_seasons():
    only_at_nine = [0] * 9 + [1] + [0] * 14
    net = requested("retail", arrivals=only_at_nine, energy_mwh_per_year=366)
    load_mw = pp_cpts.run_timeseries(net, None, 100, **YEAR).load_mw["retail"]
    assert set(load_mw[load_mw > 0].index.hour) == {9}
    assert load_mw.max() == pytest.approx(1)


def test_arrivals_may_be_a_series_by_date_or_a_log():
    days = pd.date_range("2024-06-10", periods=7, tz="Europe/Berlin")
    net = requested("retail", arrivals=pd.Series([1, 1, 1, 1, 1, 2, 0], days))
    by_day = pp_cpts.run_timeseries(net, None, 100, **WEEK, period_h=1).load_mw["retail"].resample("D").sum()
    assert by_day.tolist() == pytest.approx(900 / 366 * np.array([1, 1, 1, 1, 1, 2, 0]))

    arrival = pd.date_range("2024-01-01 17:10", periods=28)
    log = pd.DataFrame({"arrival": arrival, "departure": arrival + pd.Timedelta(hours=1), "energy_kwh": 55.0})
    net = requested("retail", arrivals=log, session_kwh=0, energy_mwh_per_year=100)
    load_mw = pp_cpts.run_timeseries(net, None, 100, **WEEK).load_mw["retail"]
    assert net.evcs.at[0, "session_kwh"] == 55
    assert set(load_mw[load_mw > 0].index.hour) == {17}


def test_quarter_hours_keep_their_weights_and_each_year_of_a_series_its_energy():
    net = requested("retail", arrivals=np.eye(96)[37], energy_mwh_per_year=36.6)
    load_mw = pp_cpts.run_timeseries(net, None, 100, **WEEK, period_h=0.25, audit=False).load_mw["retail"]
    assert set(load_mw[load_mw > 0].index.strftime("%H:%M")) == {"09:15"}

    days = pd.date_range("2024", "2026", inclusive="left", tz="Europe/Berlin")
    net = requested("retail", arrivals=pd.Series(np.where(days.year == 2024, 1.0, 3.0), days))
    assert pp_cpts.run_timeseries(net, None, 100, **YEAR, period_h=1).figures["energy_mwh"] == pytest.approx(900)


def test_a_dispatch_takes_the_request_or_the_load_that_it_is_given():
    net = requested("retail", arrivals=[1] * 24)
    assert pp_cpts.run_soc_opf(net, start="2024-06-10").load_mw["retail"].tolist() == pytest.approx([900 / 8784] * 24)
    given = pp_cpts.run_soc_opf(net, pd.DataFrame({"retail": [0.1, 0.2]}))
    assert given.load_mw["retail"].tolist() == [0.1, 0.2]
    assert np.diff(pp_cpts.hosting_capacity(net, 1, result=given)[1]) == pytest.approx(-0.1, abs=0.02)


def test_doubtful_inputs_get_a_warning():
    with pytest.warns(pp_cpts.CptsWarning, match="looks like MWh or Wh"):
        net = requested("retail", session_kwh=0.03)
    net.evcs["in_service"] = False
    with pytest.warns(pp_cpts.CptsWarning, match="net.evcs.in_service plays no part"):
        pp_cpts.run_soc_opf(net, 0.1)


def test_a_request_beyond_its_chargers_is_refused_with_the_most_that_they_serve():
    net = systems.feeder()
    request = {"n_chargers": 2, "power_kw": 100, "arrivals": [1] * 12 + [0] * 12}
    with pytest.raises(InputError, match=r"at most 876\.0 MWh.*give it 3 chargers"):  # 200 kW for 4,380 hours
        pp_cpts.create_evcs(net, 1, energy_mwh_per_year=1000, **request)
    assert "evcs" not in net
    pp_cpts.create_evcs(net, 1, energy_mwh_per_year=876, **request)
    with pytest.raises(InputError, match=r"at most 438\.0 MWh"):
        pp_cpts.update_evcs(net, 0, n_chargers=1)
    net.evcs["power_kw"] = 50.0
    with pytest.raises(InputError, match=r"at most 438\.0 MWh"):
        pp_cpts.run_timeseries(net, None, 100, **WEEK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy_mwh_per_year": 9, "road_node": 3}, "both a road_node and an energy_mwh_per_year"),
        ({"operator": "A"}, "no road_node. Give it one, or declare"),
        ({"energy_mwh_per_year": 9, "arrivals": "truckstop"}, "truck_stop"),
        ({"energy_mwh_per_year": 9, "arrivals": [1, 2, 3]}, "has 3 weights"),
        ({"energy_mwh_per_year": 9, "capacity_vph": 77}, "Leave out capacity_vph"),
        ({"energy_mwh_per_year": -9}, "energy_mwh_per_year"),
        ({"operator": "A", "road_node": 3, "arrivals": "retail"}, "takes its vehicles from the road"),
    ],
)
def test_a_faulty_request_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        pp_cpts.create_evcs(systems.feeder(), 1, **arguments)


@given(st.integers(1, 9), st.sampled_from([50, 150, 1000]), st.floats(0.1, 0.95), st.integers(0, 99))
def test_no_site_draws_more_than_its_chargers_rating(n_chargers, power_kw, use, seed):
    rating_mw = n_chargers * power_kw / 1000
    request = {"n_chargers": n_chargers, "power_kw": power_kw, "energy_mwh_per_year": use * 8760 * rating_mw}
    net = requested("truck_stop", **request, arrivals=[1] * 24, charging_time_min=5 * (seed % 2))
    days = pp_cpts.run_timeseries(net, None, 100, "2024-06-10", "2024-06-12", audit=False)
    risk = pp_cpts.assess_risk(net, days, runs=10, seed=seed, window_min=5)
    assert risk.peak_mw.max(axis=None) <= rating_mw * (1 + 1e-9)


def erlang_c_wait_h(arrivals_per_h, stay_h, n):
    offered = arrivals_per_h * stay_h
    all_busy = offered**n / math.factorial(n) * n / (n - offered)
    return all_busy / (sum(offered**k / math.factorial(k) for k in range(n)) + all_busy) * stay_h / (n - offered)


@pytest.mark.parametrize(("n_chargers", "session_kwh", "use"), [(1, 40, 0.5), (4, 40, 0.75), (8, 300, 0.8)])
def test_waits_agree_with_erlang_c(n_chargers, session_kwh, use):
    """Erlang C is exact for even arrivals and exponential stays, which here come from the energy and the rating."""
    energy_kwh = -np.log((np.arange(20_000) + 0.5) / 20_000)
    start = pd.Timestamp("2024-01-01")
    log = pd.DataFrame({"arrival": start, "departure": start + pd.Timedelta(hours=1), "energy_kwh": energy_kwh})
    mean_kw = use * n_chargers * 300
    request = {"n_chargers": n_chargers, "power_kw": 300, "session_kwh": session_kwh, "arrivals": [1] * 24}
    net = requested("highway", **request, energy_mwh_per_year=8.784 * mean_kw)
    week = pp_cpts.run_timeseries(net, None, 100, **WEEK, audit=False)
    risk = pp_cpts.assess_risk(net, week, runs=500, sessions=log, window_min=60)
    expected_min = 60 * erlang_c_wait_h(mean_kw / session_kwh, session_kwh / 300, n_chargers)
    assert risk.stations.at["highway", "wait_min"] == pytest.approx(expected_min, rel=0.06)


def test_a_limit_curtails_and_the_applicant_is_told_how_much():
    net = requested("highway", "truck_stop")
    pp_cpts.update_evcs(net, "truck_stop", max_draw_mw=1.5)
    free = pp_cpts.run_timeseries(requested("highway", "truck_stop"), None, 100, **WEEK, audit=False)
    week = pp_cpts.run_timeseries(net, None, 100, **WEEK)
    wanted_mw = free.load_mw["truck_stop"]
    assert week.draw_mw["truck_stop"].tolist() == pytest.approx(wanted_mw.clip(upper=1.5).tolist())

    stations = pp_cpts.assess_risk(net, week, runs=50).stations
    trucks = stations.loc["truck_stop"]
    assert trucks["peak_mw"] == pytest.approx(1.5)
    assert trucks["curtailed_mwh"] > (wanted_mw - 1.5).clip(lower=0).sum() > 0  # random peaks pass it more often
    assert trucks["energy_mwh"] == pytest.approx(wanted_mw.sum(), rel=0.02)
    assert 0 < trucks["curtailed_h"] < 168
    assert stations.at["highway", "curtailed_h"] == 0


@pytest.mark.filterwarnings("ignore:The bill covers only")
@pytest.mark.parametrize("end", ["2024-06-11", "2024-06-14"])
def test_battery_and_pv_make_the_bill_of_a_linear_programme(end):
    net = requested("retail", battery_mw=0.1, battery_mwh=0.4, battery_efficiency=0.9)
    hours = [f"{hour}:00" for hour in range(24)]
    pv_mw = np.maximum(0.08 * np.sin((np.arange(24) - 6) / 12 * np.pi), 0)
    pp_cpts.set_profile(net, "evcs", "pv_mw", pd.Series(pv_mw, hours))
    sheet = pp_cpts.Tariff(
        [pp_cpts.EnergyCharge(80), pp_cpts.EnergyCharge(140, hours=("16:00", "20:00"))], pp_cpts.DemandCharge(900)
    )
    days = pp_cpts.run_timeseries(net, None, sheet, "2024-06-10", end)
    assert days.converged
    load_mw = days.load_mw["retail"].to_numpy().reshape(-1, 24)

    charge, discharge, draw, stored = (cp.Variable(load_mw.shape, nonneg=True) for _ in range(4))
    next_hour = np.roll(np.arange(24), -1)
    constraints = [
        draw >= load_mw + charge - discharge - pv_mw[None],
        stored[:, next_hour] == stored + 0.9 * charge - discharge / 0.9,
        stored <= 0.4,
        charge <= 0.1,
        discharge <= 0.1,
    ]
    rate = 80 + 60 * ((np.arange(24) >= 16) & (np.arange(24) < 20))
    per_mw = 900 * len(load_mw) / 30  # a part of a month pays its share
    least = cp.Problem(cp.Minimize(cp.sum(draw @ rate) + per_mw * cp.max(draw)), constraints).solve("CLARABEL")
    assert days.bills["total"].sum() == pytest.approx(least, rel=0.005)
    assert days.bills["total"].sum() == pytest.approx(sheet.bill(days.draw_mw["retail"])["total"].sum())


def town_with_request():
    net, road = systems.town()
    net.evcs["n_chargers"] = 6.0
    pp_cpts.update_demand(road, start="2024-06-12 Europe/Berlin")
    pp_cpts.create_evcs(net, 1, name="shop", n_chargers=4, power_kw=150, energy_mwh_per_year=900, arrivals="retail")
    return net, road


def test_beside_a_road_a_declared_station_is_other_load_to_the_game():
    net, road = town_with_request()
    result = pp_cpts.run_pricing_equilibrium(net, road)
    assert result.converged

    plain_net, _ = town_with_request()
    pp_cpts.drop_evcs(plain_net, "shop")
    load = pp.create_load(plain_net, 1, 0.0)
    pp_cpts.set_profile(plain_net, "load", "p_mw", result.load_mw["shop"].tolist(), load)
    plain = pp_cpts.run_pricing_equilibrium(plain_net, road)
    on_road = plain.price.columns
    assert result.price[on_road].to_numpy() == pytest.approx(plain.price.to_numpy(), rel=1e-3)
    assert result.grid.vm_pu.to_numpy() == pytest.approx(plain.grid.vm_pu.to_numpy(), abs=1e-5)
    assert result.price["shop"].isna().all()
    assert (result.load_mw["shop"] > 0).all()

    market = pp_cpts.Market(net, road)
    again = market.evaluate(result.tariff)
    assert again.load_mw.to_numpy() == pytest.approx(result.load_mw[on_road].to_numpy(), rel=1e-3, abs=1e-6)
    assert pp_cpts.run_traffic_assignment(road, net, result.price).converged
    assert pp_cpts.assess_risk(net, result, runs=20).stations.at["shop", "energy_mwh"] > 0


def test_the_roads_stations_keep_to_their_rating_too():
    net, road = systems.town()
    for name in net.evcs["name"]:
        pp_cpts.update_evcs(net, name, capacity_vph=None, n_chargers=12, charging_time_min=10, power_kw=50)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=100)
    risk = pp_cpts.assess_risk(net, result, runs=50, window_min=5)
    assert result.load_mw.max(axis=None) <= 0.6
    assert risk.peak_mw.max(axis=None) <= 0.6 + 1e-9


def test_without_a_station_on_the_road_there_are_no_prices_to_find():
    with pytest.raises(InputError, match=r"All the net's stations are declared.*run_timeseries"):
        pp_cpts.run_pricing_equilibrium(requested("retail"), systems.town()[1])


@pytest.mark.parametrize("table_format", ["csv", "xlsx"])
def test_requests_survive_json_and_study_folders(tmp_path, table_format):
    net = requested(*REQUESTS)
    pp_cpts.update_evcs(net, "highway", arrivals=pd.Series([1, 3], ["0:00", "12:00"]))
    pp_cpts.update_evcs(net, "retail", arrivals=list(range(1, 25)), charging_time_min=25)
    expected = pp_cpts.run_timeseries(net, None, 100, **WEEK, period_h=1, audit=False)
    pp_cpts.save_study(tmp_path / "study", net, None, table_format=table_format)
    loaded, road = pp_cpts.load_study(tmp_path / "study")
    assert road is None
    for stored in (loaded, pp.from_json_string(pp.to_json(net))):
        again = pp_cpts.run_timeseries(stored, None, 100, **WEEK, period_h=1, audit=False)
        pd.testing.assert_frame_equal(again.load_mw, expected.load_mw)
        assert stored.evcs["capacity_vph"].tolist() == pytest.approx(net.evcs["capacity_vph"].tolist())


def test_planning_and_pages_take_a_study_of_requests(tmp_path):
    net = requested("highway", "truck_stop")
    net.line["max_i_ka"] = 0.1
    sheet = pp_cpts.Tariff(35, pp_cpts.DemandCharge(41_000, per="year"), wholesale=True)
    days = {"start": "2024-06-11 Europe/Berlin", "end": "2024-06-13"}
    result = pp_cpts.run_timeseries(net, None, sheet, **days)
    result.risk = pp_cpts.assess_risk(net, result, runs=20)
    room_mw = pp_cpts.hosting_capacity(net, 1, result=result)[1]
    assert np.corrcoef(room_mw, result.draw_mw.sum(axis=1))[0, 1] < -0.99

    remedies = ["reinforcement", "flexible_connection", "battery"]
    comparison = pp_cpts.compare_remedies(net, None, sheet, **days, remedies=remedies, runs=20, sensitivity=False)
    table = comparison.table
    assert table["overload_h"].iloc[0] > 1
    assert (table.loc[remedies[:2], "overload_h"] <= 1).all()
    assert np.isfinite(table.loc[remedies[:2], "annual_cost"]).all()

    for name, shown in {"days": result, "decision": comparison}.items():
        pp_cpts.write_report(tmp_path / f"{name}.html", net, None, shown)
        page = (tmp_path / f"{name}.html").read_text(encoding="utf-8")
        assert "truck_stop" in page
        assert ">nan<" not in page
    pp_cpts.save_result(tmp_path / "result", result, net, None)
    pd.testing.assert_frame_equal(pp_cpts.load_result(tmp_path / "result").load_mw, result.load_mw, check_freq=False)

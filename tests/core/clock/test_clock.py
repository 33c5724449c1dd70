import copy
import datetime as dt

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_cpts
from pp_cpts import CptsWarning, InputError, run_soc_opf, set_profile, update_demand
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import read_values
from tests import systems

BERLIN = "Europe/Berlin"


def timed(values, start="2024-06-12", freq="h", tz=None):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz), dtype=float)


def priced(price):
    net = systems.case33bw()
    set_profile(net, "ext_grid", "price_per_mwh", price)
    return net


def prices_seen(net, **clock):
    grid = run_soc_opf(net, **clock)
    return grid.dlmp[0].round(2).tolist(), grid.time


@pytest.mark.parametrize(
    "relabel",
    [
        lambda index: index,
        lambda index: index.tz_localize(BERLIN),
        lambda index: index.astype(str),
        lambda index: index.to_period(),
        lambda index: pd.Index(index.time),
        lambda index: index - index[0],
    ],
)
def test_eight_quarter_hours_cost_two_hours(relabel):
    price = timed([50] * 8, freq="15min")
    assert run_soc_opf(priced(price.set_axis(relabel(price.index)))).cost == pytest.approx(391.77, abs=0.01)


@pytest.mark.parametrize("index", [[1, 0], pd.to_datetime(["2024-06-12 01:00", "2024-06-12 00:00"])])
def test_a_series_goes_by_its_index(index):
    net, plain = priced(pd.Series([200, 10], index)), priced([10, 200])
    for each in (net, plain):
        set_profile(each, "load", "scaling", [0.2, 1])
    assert run_soc_opf(net).cost == run_soc_opf(plain).cost == pytest.approx(791, abs=1)


def test_profiles_of_other_times_are_paired_with_a_warning_or_aligned_by_a_start():
    net = priced(timed([10, 20, 30, 40], "2024-06-12 06:00", tz="UTC"))
    set_profile(net, "load", "scaling", timed([0.5] * 4, "2024-06-12 06:00", tz=BERLIN))
    with pytest.warns(CptsWarning, match="begins at 2024-06-12 06:00 Europe/Berlin.*by position"):
        assert prices_seen(net)[0] == [10, 20, 30, 40]
    prices, time = prices_seen(net, start="2024-06-12 08:00 Europe/Berlin", n_periods=2)
    assert (prices, time.hour.tolist()) == ([10, 20], [8, 9])
    with pytest.raises(InputError, match="start has no time zone"):
        run_soc_opf(net, start="2024-06-12 08:00")


@pytest.mark.parametrize(("day", "n_hours"), [("2024-03-31", 23), ("2024-06-12", 24), ("2024-10-27", 25)])
@pytest.mark.parametrize("zone", ["UTC", BERLIN, None])
def test_a_year_serves_any_day(day, n_hours, zone):
    year = timed(1 + np.arange(8784) / 100, "2024-01-01", tz=BERLIN)
    net = systems.feeder()
    pp.create_load(net, 1, 0.1)
    set_profile(net, "ext_grid", "price_per_mwh", year.tz_convert(zone) if zone else year.tz_localize(None))
    prices, time = prices_seen(pp.from_json_string(pp.to_json(net)), start=pd.Timestamp(day, tz=BERLIN))
    assert len(time) == n_hours and time.equals(year[day].index)
    assert prices == pytest.approx(year[day].tolist(), abs=0.002)


@pytest.mark.parametrize(("day", "fault"), [("2024-03-31", "gap"), ("2024-10-27", "duplicate")])
def test_a_change_of_the_clock_needs_a_zone(day, fault):
    net = priced(timed(np.ones(8784), "2024-01-01", tz=BERLIN).tz_localize(None))
    with pytest.raises(InputError, match=f"{fault} at {day} 02:00.*time zone"):
        run_soc_opf(net, start=day)


@given(st.sampled_from([5, 15, 60, 120]), st.sampled_from([15, 20, 60, 180]), st.integers(0, 40), st.integers(0, 99))
def test_resampling_agrees_with_a_mean_over_minutes(step_min, period_min, offset, seed):
    series = timed(np.random.default_rng(seed).normal(size=400), "2024-10-26 20:00", f"{step_min}min", BERLIN)
    clock = Clock(6, period_min / 60, (series.index[0] + pd.Timedelta(minutes=5 * offset)).tz_convert("UTC"), True)
    by_minute = series.to_numpy().repeat(step_min)[5 * offset :][: 6 * period_min]
    found = clock.on_periods(read_values(series.sample(frac=1, random_state=seed), "x"), "x")
    np.testing.assert_allclose(found, by_minute.reshape(6, -1).mean(axis=1), atol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda series: series.drop(series.index[5]), "gap: no value at 2024-06-12 05:00"),
        (lambda series: series.mask(series.index.hour == 7), "gap: no value at 2024-06-12 07:00"),
        (lambda series: pd.concat([series, series.iloc[[3]]]), "duplicate: 2024-06-12 03:00"),
    ],
)
def test_a_gap_or_duplicate_names_the_time_and_leaves_the_net(spoil, message):
    net = priced([1, 2])
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match=message):
        set_profile(net, "ext_grid", "price_per_mwh", spoil(timed(range(24))))
    assert pp.toolbox.nets_equal(net, before)


def test_the_game_runs_on_the_clock_and_shows_it(town, town_result, tmp_path):
    net, road = town
    set_profile(net, "ext_grid", "price_per_mwh", timed([0, 0, 40, 60, 65, 75, 0], "2024-06-12 14:00", "30min", "UTC"))
    update_demand(road, start="2024-06-12 17:00 Europe/Berlin")
    result = pp_cpts.run_pricing_equilibrium(net, road)
    pd.testing.assert_frame_equal(result.price, town_result.price)
    assert town_result.time is None and result.time.equals(result.traffic.time)
    assert result.time.strftime("%H:%M%z").tolist() == ["17:00+0200", "18:00+0200"] and "18:00" in result.summary()
    assert net.res_evcs["time"].iloc[1] == "2024-06-12 18:00:00+02:00"
    assert pp_cpts.net_at_period(net, result, 1).ext_grid["price_per_mwh"].tolist() == [70]
    assert [label.get_text() for label in pp_cpts.plot.prices(result).get_xticklabels()] == ["17:00", "18:00"]
    pp_cpts.save_result(tmp_path, result, net, road)
    pd.testing.assert_index_equal(pp_cpts.load_result(tmp_path).time, result.time)
    assert pd.read_csv(tmp_path / "price.csv")["time"].str[11:16].tolist() == ["17:00", "18:00"]
    update_demand(road, start="2024-06-12 19:00 Europe/Berlin")
    with pytest.raises(InputError, match="no value at 2024-06-12 19:30 Europe/Berlin"):
        pp_cpts.run_pricing_equilibrium(net, road)


@pytest.mark.parametrize(("values", "message"), [([50, 70], "factor of 4"), ([50] * 4 + [70] * 4, "averaged")])
def test_a_step_that_contradicts_the_road_is_never_silent(town, values, message):
    set_profile(town[0], "ext_grid", "price_per_mwh", timed(values, freq="15min"))
    with pytest.warns(CptsWarning, match=f"steps of 15 min, but period_h is 1.*{message}"):
        pp_cpts.run_pricing_equilibrium(*town, tariff=120, effort=0)


@pytest.mark.filterwarnings("ignore:.*outlasts a period")
def test_the_roads_own_series_follow_the_clock(town):
    net, road = town
    trips = road.graph["demand"]["trips"]
    pp_cpts.set_demand(road, trips, profile=timed([0.5, 1, 0.7], freq="15min")[::-1])
    traffic = pp_cpts.run_traffic_assignment(road, net)
    assert traffic.time.minute.tolist() == [0, 15, 30]
    assert traffic.totals["ev_trips"] == pytest.approx(18 * 2.2 / 4)

    by_hour = pd.Series(0.5 + np.arange(24) / 100, [dt.time(hour) for hour in range(24)])
    pp_cpts.set_demand(road, trips, profile=by_hour, max_shift=0, start="2024-10-27 Europe/Berlin")
    price = timed([200] * 48, "2024-10-26 12:00", tz="UTC")
    traffic = pp_cpts.run_traffic_assignment(road, net, pd.DataFrame({"mall": price, "depot": price}))
    hours = [0, 1, 2, *range(2, 24)]
    np.testing.assert_allclose(traffic.station_flow_vph.sum(axis=1), 18 * by_hour.iloc[hours], rtol=1e-6)


def test_a_sweep_varies_the_start(town):
    net, road = town
    set_profile(net, "ext_grid", "price_per_mwh", timed(np.repeat([10, 30], 24)))
    days = pd.date_range("2024-06-12", periods=3)
    with pytest.warns(CptsWarning, match="1 of 3 variants failed"):
        table = pp_cpts.run_sweep(net, road, {"start": days}, workers=1, tariff=120, effort=0)
    assert table["start"].tolist() == ["2024-06-12 00:00", "2024-06-13 00:00", "2024-06-14 00:00"]
    assert table.at[1, "grid_cost"] == pytest.approx(3 * table.at[0, "grid_cost"])
    assert "no value at 2024-06-14 00:00" in table.at[2, "error"]


def test_controllers_give_the_voltages_of_pandapowers_own_time_series():
    net = priced([50, 50])
    source = DFData(pd.DataFrame({"day": [0.3, 0.5, 0.9], "a": [0.1, 0.2, 0.3], "b": [0.3, 0.0, 0.1]}))
    ConstControl(net, "load", "scaling", net.load.index, "day", source)
    ConstControl(net, "load", "p_mw", [3, 7], ["a", "b"], source, scale_factor=0.5)
    with pytest.warns(CptsWarning, match="set_controller_profiles"):
        run_soc_opf(net)
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match="at the step 3"):
        pp_cpts.set_controller_profiles(net, [2, 3])
    assert net.load.equals(before.load)
    pp_cpts.set_controller_profiles(net, [2, 0])
    grid = run_soc_opf(net)
    for period, step in enumerate([2, 0]):
        for controller in before.controller["object"]:
            controller.time_step(before, step)
        pp.runpp(before, numba=False)
        np.testing.assert_allclose(grid.vm_pu.loc[period], before.res_bus["vm_pu"], atol=1e-8)


def test_simbench_takes_its_steps_from_the_clock(tmp_path):
    net = priced([50, 50])
    net.load["profile"] = "H0"
    times = pd.date_range("2016-01-01", periods=35136, freq="15min", tz=BERLIN)
    shape = np.random.default_rng(0).uniform(0.2, 0.8, len(times))
    year = pd.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M"), "H0_pload": shape, "H0_qload": shape / 2})
    net["profiles"] = {"load": year}
    pp_cpts.set_simbench_profiles(net)
    with pytest.raises(InputError, match="needs a start"):
        run_soc_opf(net)
    grid = run_soc_opf(net, start="2016-06-15 17:00")
    expected = pd.Series(shape, times)["2016-06-15 17:00":"2016-06-15 18:45"].resample("h").mean()
    np.testing.assert_allclose(grid.import_mw[0] - grid.loss_mw, 3.715 * expected, rtol=1e-6)
    with pytest.warns(CptsWarning, match="Wednesday, 15 June stands for 2024-06-12"):
        assert run_soc_opf(net, start="2024-06-12 17:00").cost == grid.cost
    pp_cpts.set_simbench_profiles(net, grid.time)
    assert run_soc_opf(net).cost == pytest.approx(grid.cost)

import copy
import functools
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from demandlib import bdew

import pp_cpts
from pp_cpts import CptsWarning, InputError, set_standard_profiles
from pp_cpts.core.clock.periods import Clock
from pp_cpts.model.elements import standard_years
from pp_cpts.model.elements.net import empty_net
from pp_cpts.model.elements.profiles import read_profiles
from pp_cpts.model.elements.timing import on_clock
from tests import systems

COLUMN = "cpts_standard_profile"
WINTER_DAY = "2024-01-17 Europe/Berlin"
HOLIDAYS = {
    2024: ["01-01", "03-29", "04-01", "05-01", "05-09", "05-20", "10-03", "12-25", "12-26"],
    2025: ["01-01", "04-18", "04-21", "05-01", "05-29", "06-09", "10-03", "12-25", "12-26"],
}


@functools.cache
def demandlib_year(year):
    with warnings.catch_warnings():
        return bdew.ElecSlp(year, holidays=[f"{year}-{day}" for day in HOLIDAYS[year]]).get_profiles()


def expected_mw(column, energy_mwh, wall_times):
    years = [demandlib_year(year)[column] for year in HOLIDAYS]
    return pd.concat([4 * energy_mwh * year / year.sum() for year in years])[wall_times].to_numpy()


@pytest.fixture
def net():
    """A feeder whose loads 3, 5 and 8 draw 40, 60 and 20 MWh a year."""
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    net.ext_grid["price_per_mwh"] = 50.0
    pp.create_line(net, 0, 1, 0.1, "NAYY 4x150 SE")
    pp.create_loads(net, [1, 1, 1], p_mw=[0.01, 0.02, 0.005], q_mvar=[0.002, 0.01, 0], index=[3, 5, 8])
    net.load["energy_kwh_per_year"] = [40_000, 60_000, 20_000]
    return net


def power(net, start, n_periods, period_h=0.25, attribute="p_mw"):
    date, _, zone = start.partition(" ")
    clock = Clock(n_periods, period_h, pd.Timestamp(date, tz=zone or None), True)
    by_load = on_clock(net, read_profiles(net), clock).attached["load", attribute]
    return pd.DataFrame({row: profile["base"] for row, profile in by_load.items()}, clock.time)


def test_a_year_has_demandlibs_shape_and_the_stated_energy_or_peak(net):
    net.load.loc[8, "energy_kwh_per_year"] = np.nan
    with pytest.warns(CptsWarning, match="rows 8 have no energy_kwh_per_year.*p_mw as the year's peak"):
        table = set_standard_profiles(net, {3: "Household", 5: "g1", 8: "dairy farm"})
    assert list(table["profile"]) == ["H0", "G1", "L1"]
    assert list(table["scaled_to"]) == ["energy_kwh_per_year", "energy_kwh_per_year", "p_mw"]
    with pytest.warns(CptsWarning, match="as the year's peak"):
        p_mw = power(net, "2024-01-01", 366 * 96)
    assert list(p_mw[[3, 5]].sum() / 4) == pytest.approx([40, 60])
    np.testing.assert_allclose(p_mw[3], expected_mw("h0_dyn", 40, p_mw.index))
    np.testing.assert_allclose(p_mw[5], expected_mw("g1", 60, p_mw.index))
    farm = demandlib_year(2024)["l1"]
    np.testing.assert_allclose(p_mw[8], 0.005 * farm / farm.max())


@pytest.mark.parametrize("code", ["H25", "G25", "L25", "P25", "S25"])
def test_the_profiles_of_2025_are_demandlibs(net, code):
    set_standard_profiles(net, code.lower(), index=3)
    p_mw = power(net, "2025-01-01", 365 * 96)
    theirs = getattr(bdew, code)(demandlib_year(2025).index, holidays=[f"2025-{day}" for day in HOLIDAYS[2025]])
    assert list(p_mw) == [3]
    np.testing.assert_allclose(p_mw[3], 4 * 40 * theirs.to_numpy() / theirs.sum())


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26", "2024-12-31"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
@pytest.mark.parametrize("minutes", [5, 40, 60])
def test_the_wall_clock_holds_through_its_changes_and_new_year(net, day, zone, minutes):
    set_standard_profiles(net)
    p_mw = power(net, f"{day} {zone}", 48 * 60 // minutes, minutes / 60)
    each_minute = pd.date_range(day, periods=48 * 60, freq="min", tz=zone)
    wall_times = each_minute.tz_convert("Europe/Berlin").tz_localize(None).floor("15min")
    np.testing.assert_allclose(p_mw[3], expected_mw("h0_dyn", 40, wall_times).reshape(-1, minutes).mean(axis=1))


@pytest.mark.parametrize(
    ("start", "german_day"),
    [
        ("2024-10-03 Asia/Kathmandu", "2024-10-10"),  # no holiday there
        ("2024-07-17 Australia/Sydney", "2024-01-17"),
        ("2024-12-25 Australia/Sydney", "2024-06-30"),  # a Sunday in summer
    ],
)
def test_other_places_keep_their_wall_clock_holidays_and_seasons(net, start, german_day):
    set_standard_profiles(net, "commerce")
    p_mw = power(net, start, 96)[3]
    german = demandlib_year(2024).loc[german_day, "g0"]
    np.testing.assert_allclose(p_mw / p_mw.sum(), german / german.sum())


def test_demandlib_leaves_the_warning_filters_alone():
    before = list(warnings.filters)
    standard_years._profiles_of_1999.__wrapped__(2024, ())
    assert warnings.filters == before


def test_a_day_agrees_with_runpp_and_with_the_same_day_of_a_long_run(net):
    plain = copy.deepcopy(net)
    set_standard_profiles(net)
    day = pp_cpts.run_soc_opf(net, start=WINTER_DAY)
    days = pp_cpts.run_timeseries(net, None, start="2024-01-16 Europe/Berlin", end="2024-01-19")
    assert len(day.vm_pu) == 24
    np.testing.assert_allclose(days.vm_pu.iloc[24:48], day.vm_pu, atol=1e-7)

    evening = pd.date_range("2024-01-17 19:00", periods=4, freq="15min")
    plain.load["p_mw"] = expected_mw("h0_dyn", 1, evening).mean() * np.array([40, 60, 20])
    plain.load["q_mvar"] = plain.load["p_mw"] * [0.2, 0.5, 0]
    pp.runpp(plain, numba=False)
    np.testing.assert_allclose(day.vm_pu.iloc[19], plain.res_bus["vm_pu"], atol=1e-7)
    moment = pp_cpts.net_at_period(net, days, "2024-01-17 19:00")
    np.testing.assert_allclose(moment.load[["p_mw", "q_mvar"]], plain.load[["p_mw", "q_mvar"]])
    assert COLUMN not in moment.load and COLUMN in net.load

    room_mw = pp_cpts.hosting_capacity(net, 1, WINTER_DAY, "2024-01-18")
    pp.create_load(plain, 1, room_mw.iloc[19, 0])
    pp.runpp(plain, numba=False)
    assert plain.res_line["loading_percent"][0] == pytest.approx(100, abs=0.1)


def test_a_loads_own_series_wins_with_a_warning(net):
    pp_cpts.set_profile(net, "load", "p_mw", [0.001, 0.002], index=3)
    with pytest.raises(InputError, match="has a series of p_mw"), pytest.warns(CptsWarning):
        set_standard_profiles(net, index=3)
    with pytest.warns(CptsWarning, match="rows 3 keep their series"):
        assert list(set_standard_profiles(net).index) == [5, 8]
    pp_cpts.set_profile(net, "load", "p_mw", [0.003, 0.004], index=5)
    with pytest.warns(CptsWarning, match="rows 5 keep their series"):
        assert power(net, WINTER_DAY, 2)[[3, 5]].to_numpy().tolist() == [[0.001, 0.003], [0.002, 0.004]]
        assert list(power(net, WINTER_DAY, 2, attribute="q_mvar")) == [8]


def test_simbenchs_series_go_before_standard_profiles(net):
    set_standard_profiles(net)
    times = pd.date_range("2016-01-01", periods=96, freq="15min").strftime("%Y-%m-%d %H:%M")
    net["profiles"] = {"load": pd.DataFrame({"time": times, "half_pload": 0.5, "half_qload": 0.5})}
    net.load["profile"] = ["half", None, None]
    with pytest.warns(CptsWarning, match="no SimBench profile"):
        pp_cpts.set_simbench_profiles(net)
    with pytest.warns(CptsWarning, match="rows 3 keep their series"):
        p_mw = power(net, "2016-01-01", 96)
    assert (p_mw[3] == 0.005).all() and p_mw[5].max() > 2 * p_mw[5].min()


def test_scaling_multiplies_with_a_warning(net):
    set_standard_profiles(net, index=3)
    net.load["scaling"] = [0.5, 0, 0]
    with pytest.warns(CptsWarning, match="rows 3 draw their energy_kwh_per_year times their scaling"):
        result = pp_cpts.run_soc_opf(net, start=WINTER_DAY, n_periods=1, period_h=0.25)
    moment = pp_cpts.net_at_period(net, result, 0)
    pp.runpp(moment, numba=False)
    assert moment.res_load["p_mw"][3] == pytest.approx(expected_mw("h0_dyn", 20, ["2024-01-17 00:00"])[0])
    pp_cpts.set_profile(net, "load", "scaling", [1, 2])
    with pytest.warns(CptsWarning, match="rows 3 have a profile of scaling"):
        power(net, WINTER_DAY, 2)


def test_a_load_without_a_size_is_named(net):
    net.load.loc[[3, 5], "p_mw"] = 0.0
    net.load.loc[3, "energy_kwh_per_year"] = np.nan
    with pytest.raises(InputError, match="rows 3 have neither energy_kwh_per_year nor a p_mw"):
        set_standard_profiles(net, index=3)
    with pytest.warns(CptsWarning, match="rows 3 have neither.*stay as they are"):
        set_standard_profiles(net)
        assert list(power(net, WINTER_DAY, 2)) == [5, 8]
        assert list(power(net, WINTER_DAY, 2, attribute="q_mvar")) == [8]


@pytest.mark.parametrize(
    ("profile", "index", "message"),
    [
        ("houshold", None, "Did you mean 'household'"),
        (["H0", "G0"], None, "no standard profile"),
        ({3: "H0", 5: "G9"}, None, "of load 5 is 'G9'"),
        ({4: "H0"}, None, "no row 4"),
        ({3: "H0"}, 3, "Leave out index"),
        ("H0", [True, False, True], "mask"),
    ],
)
def test_bad_arguments_leave_the_net_as_it_is(net, profile, index, message):
    with pytest.raises(InputError, match=message):
        set_standard_profiles(net, profile, index)
    assert COLUMN not in net.load


def test_a_run_needs_a_clock_until_the_profiles_are_removed(net):
    pp_cpts.create_evcs(net, 1, road_node=1, operator="a", capacity_vph=10)
    assert list(set_standard_profiles(net).index) == [3, 5, 8]
    with pytest.raises(InputError, match="need a clock. Give start"):
        pp_cpts.run_soc_opf(net)
    set_standard_profiles(net, None, index=5)
    assert list(power(net, WINTER_DAY, 2)) == [3, 8]
    set_standard_profiles(net, None)
    assert COLUMN not in net.load and len(pp_cpts.run_soc_opf(net).vm_pu) == 1


def test_a_saved_net_holds_only_the_names(net, tmp_path):
    size_before = len(pp.to_json(net))
    set_standard_profiles(net, pd.Series({3: "shop", 5: None, 8: "H25"}))
    text = pp.to_json(net)
    assert len(text) < size_before + 300
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    for loaded in (pp.from_json_string(text), pp.from_excel(str(tmp_path / "net.xlsx"))):
        pd.testing.assert_frame_equal(power(loaded, WINTER_DAY, 96), power(net, WINTER_DAY, 96))


def study_with(folder, net, section):
    pp.to_json(net, str(folder / "net.json"))
    (folder / "study.toml").write_text(f"format_version = 7\nwallboxes = []\n[standard_profiles]\n{section}\n")
    return folder


def test_a_study_folder_asks_by_a_section_and_by_columns(net, tmp_path):
    pp.create_load(net, 1, 0.01, index=9)
    net.load[COLUMN] = ["bakery", "bakery", "L0", None]
    net.load["sector"] = ["office", "office", "", None]
    section = 'default = "household"\ncolumn = "sector"\nloads = { shop = [3] }'
    loaded, _ = pp_cpts.load_study(study_with(tmp_path, net, section))
    assert loaded.load[COLUMN].to_dict() == {3: "G4", 5: "G1", 8: "L0", 9: "H0"}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('default = "homes"', "line 3: default is 'homes'"),
        ('defualt = "H0"', "Did you mean 'default'"),
        ('column = "sector"', "column is 'sector'"),
        ("loads = [3]", "a list of indices for each profile"),
        ("loads = { H0 = [3], G0 = [3] }", "under both H0 and G0"),
        ("loads = { H0 = [4] }", "no row 4"),
    ],
)
def test_a_faulty_section_is_explained(net, tmp_path, section, message):
    with pytest.raises(InputError, match=message):
        pp_cpts.load_study(study_with(tmp_path, net, section))


@pytest.mark.filterwarnings("ignore:The capacity_vph")
def test_the_game_the_replay_and_a_sweep_see_what_stored_series_would_give(tmp_path):
    net, road = systems.town()
    pp_cpts.set_profile(net, "load", "scaling", None)
    pp_cpts.update_demand(road, start="2024-01-17 18:00 Europe/Berlin")
    energy_mwh = 3000 * net.load.query("p_mw > 0")["p_mw"]
    mvar_per_mw = (net.load["q_mvar"] / net.load["p_mw"])[energy_mwh.index]
    shape = expected_mw("h0_dyn", 1, pd.date_range("2024-01-17 18:00", periods=8, freq="15min"))
    p_mw = pd.DataFrame(np.outer(shape.reshape(2, 4).mean(axis=1), energy_mwh), columns=energy_mwh.index)
    with_series = copy.deepcopy(net)
    pp_cpts.set_profile(with_series, "load", "p_mw", p_mw)
    pp_cpts.set_profile(with_series, "load", "q_mvar", p_mw * mvar_per_mw)
    expected = pp_cpts.run_pricing_equilibrium(with_series, road, tariff=100)

    net.load["energy_kwh_per_year"] = 1000 * energy_mwh
    net.load[["p_mw", "q_mvar"]] *= 0.01  # with an energy, only their ratio counts
    set_standard_profiles(net)
    pp_cpts.save_study(tmp_path, net, road)
    net, road = pp_cpts.load_study(tmp_path)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=100)
    np.testing.assert_allclose(result.grid.vm_pu, expected.grid.vm_pu, atol=1e-7)
    sweep = pp_cpts.run_sweep(net, road, {"tariff": [100]}, workers=1)
    assert sweep["dso_profit"][0] == pytest.approx(expected.dso_profit)

    net.bus["min_vm_pu"] = with_series.bus["min_vm_pu"] = expected.grid.vm_pu.min(axis=None)
    risk = pp_cpts.assess_risk(net, result)
    assert 0 < risk.probability < 1
    pd.testing.assert_frame_equal(risk.elements, pp_cpts.assess_risk(with_series, expected).elements)

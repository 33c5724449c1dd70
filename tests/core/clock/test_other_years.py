import numpy as np
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import CptsWarning, InputError
from tests import systems

BERLIN = "Europe/Berlin"
YEAR = pd.date_range("2016-01-01", periods=35136, freq="15min", tz=BERLIN)


def simbench_like():
    """Its load in kW tells the day of the year and the hour: 123.18 is 18:00 on day 123."""
    net = systems.feeder()
    pp_cpts.create_evcs(net, 1, "north", "Volt", 12, name="mall")
    net.load.loc[1] = net.load.loc[0]
    net.load.loc[1, ["p_mw", "evcs", "profile"]] = 1e-3, None, "H0"
    shape = YEAR.dayofyear + YEAR.hour / 100
    net["profiles"] = {
        "load": pd.DataFrame({"time": YEAR.strftime("%d.%m.%Y %H:%M"), "H0_pload": shape, "H0_qload": 0})
    }
    pp_cpts.set_simbench_profiles(net)
    return net


@pytest.mark.parametrize(
    ("start", "n_days"),
    [
        ("2024-03-24 Europe/Berlin", 3),
        ("2024-12-27 Europe/Berlin", 5),
        ("2025-01-02 Europe/Berlin", 2),
        ("2024-10-26 Europe/Berlin", 3),
        ("2016-06-12 America/New_York", 1),
        ("2040-06-12", 1),
    ],
)
def test_simbench_keeps_the_wall_clock_the_season_and_the_kind_of_day(start, n_days):
    with pytest.warns(CptsWarning, match="stands for") if "2016" not in start else np.errstate():
        grid = pp_cpts.run_soc_opf(simbench_like(), start=start, n_periods=24 * n_days)
    day, hour = np.divmod(np.round(1e5 * (grid.import_mw[0] - grid.loss_mw)).astype(int), 100)
    taken = pd.DatetimeIndex(pd.Timestamp("2015-12-31") + pd.to_timedelta(day, "D"))
    assert hour.tolist() == grid.time.hour.tolist() and taken.dayofweek.equals(pd.Index(grid.time.dayofweek))
    assert (np.abs((day - grid.time.dayofyear + 183) % 366 - 183) <= 10).all()
    assert not {"01-01", "03-25", "03-28", "12-25", "12-26"} & set(taken.strftime("%m-%d"))


@pytest.mark.parametrize(
    ("start", "taken"),
    [("2025-04-21 Europe/Berlin", "Monday, 28 March"), ("2024-01-10 Australia/Sydney", "Wednesday, 13 July")],
)
def test_a_holiday_gets_itself_and_a_southern_summer_gets_summer(start, taken):
    with pytest.warns(CptsWarning, match=taken):
        pp_cpts.run_soc_opf(simbench_like(), start=start, n_periods=1)


@pytest.mark.filterwarnings("ignore:SimBench's year")
def test_a_sweep_takes_simbenchs_series_and_notices_their_change(tmp_path, town):
    net, road = simbench_like(), town[1]
    pp_cpts.update_demand(road, start="2024-06-12 17:00 Europe/Berlin", choice=pp_cpts.ChargingChoice(220))
    for _ in range(2):
        table = pp_cpts.run_sweep(net, road, [{"tariff": 100}], out=tmp_path)
        assert table.at[0, "dso_profit"] == pp_cpts.run_pricing_equilibrium(net, road, tariff=100).dso_profit
        net.profiles["load"]["H0_pload"] *= 2


@pytest.mark.parametrize("start", ["2040-06-12 12:00 Europe/Berlin", "2100-06-12 12:00 Europe/Berlin"])
def test_summer_time_goes_on_after_2037(tmp_path, start):
    net, road = systems.town()
    pp_cpts.update_demand(road, start=start)
    pp_cpts.save_result(tmp_path, pp_cpts.run_pricing_equilibrium(net, road, tariff=100, effort=0))
    assert pp_cpts.load_result(tmp_path).time[0].isoformat() == f"{start[:4]}-06-12T12:00:00+02:00"


def test_blocks_with_times_of_day_go_by_time(tmp_path, town):
    net, road = town
    pp_cpts.set_profile(net, "load", "scaling", None)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [20, 60, 120])
    choice = pp_cpts.ChargingChoice(220)
    pp_cpts.update_demand(road, profile=[0.5, 1, 1], start="2024-03-31 01:00 Europe/Berlin", choice=choice)
    rule = pp_cpts.TariffRule(blocks=pd.Series(["night"] * 3 + ["day"] * 21, [f"{hour}:00" for hour in range(24)]))
    pp_cpts.save_study(tmp_path, net, road, {"tariff_rule": rule})
    assert pp_cpts.load_study_options(tmp_path)["tariff_rule"] == rule
    tariff = pp_cpts.run_pricing_equilibrium(net, road, tariff_rule=rule, effort=0).tariff["mall"]
    assert tariff[0] != tariff[1] == tariff[2]
    pp_cpts.update_demand(road, period_h=2)
    with pytest.raises(InputError, match="changes its label within period 0"):
        pp_cpts.run_pricing_equilibrium(net, road, tariff_rule=rule)

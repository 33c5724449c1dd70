"""One period of a result as a plain pandapower net."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.grid.limits.constant_power import offset_zip_shares
from pp_cpts.grid.limits.runpp import TAPPED_ELEMENTS, set_points_from
from pp_cpts.grid.reading.ppc import with_true_flags
from pp_cpts.grid.reading.support import in_service
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import clear_profiles, read_profiles
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.elements.timing import stop_following_clock
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.study.grid import idle_profiles, profiles_on_horizon
from pp_cpts.simulate.study.reading import belongs_to_another_net


def net_at_period(net: Net, result: Any, period: Any) -> Net:
    """Copy the net as it is in one period of a result, ready for `pp.runpp` and pandapower's plots.

    The copy carries the period's profile values, dispatch, taps and charging loads. The net itself stays as it is.

    Parameters
    ----------
    result
        Of a day, a long run or a dispatch. With scenarios, the most likely one is taken.
    period
        Its number, or with a clock a time within it.
    """
    check_net(net)
    run = run_of(result, net)
    horizon = run.study.horizon
    period = period_number(period, horizon)
    scenario = int(run.study.weights.argmax())
    flows = run.flows[scenario]
    day = next(day for day in horizon.days if period < day.stop)

    dispatch = _dispatch_rows(flows, day)
    if any(row not in net[element].index for element, row in flows.tables["unit_mw"].columns):
        raise belongs_to_another_net("units")
    stations = read_stations(net)
    draw_mw = stations.array(run.study.stations.frame(run.charging.draw_mw[day]), "The result", horizon.clock_of(day))
    with collecting_warnings():  # the run gave them
        try:
            profiles = profiles_on_horizon(read_profiles(net), horizon, run.study.grid.weights)
        except InputError as error:
            raise InputError(f"{belongs_to_another_net('periods')} {error}") from None
        profiles = idle_profiles(net, horizon, profiles, day)
    tap_tables = zip(TAPPED_ELEMENTS, (flows.tables["tap_pos"], flows.tables["trafo3w_tap_pos"]))
    taps = {element: table.iloc[day] for element, table in tap_tables if table.size}

    moment = with_true_flags(copy.deepcopy(net))
    scenario_name = list(run.study.grid.weights)[scenario]
    set_points_from(profiles, scenario_name, stations, draw_mw, dispatch, taps).put(moment, period - day.start)
    _put_responsive_loads(moment, run, period)
    offset_zip_shares(moment, flows.tables["vm_pu"].iloc[period])
    clear_profiles(moment)
    stop_following_clock(moment)
    return moment


def period_number(period: Any, horizon: Horizon) -> int:
    if checks.is_number(period) or isinstance(period, bool) or horizon.clock.start is None:
        return checks.period_of(period, horizon.n_periods)
    time = horizon.time
    instant = stamps.read_instant(period, "period")
    if (instant.tz is None) != (time.tz is None):  # it then goes by the wall clock
        instant = stamps.read_instant(f"{instant:%Y-%m-%d %H:%M:%S} {stamps.zone_name(time.tz)}".strip(), "period")
    number = (instant - time[0]) // pd.Timedelta(seconds=horizon.clock.period_s)
    if not 0 <= number < horizon.n_periods:
        raise InputError(f"period is {period}, but the result runs from {stamps.written(time[0])} to {horizon.end}.")
    return int(number)


def _dispatch_rows(flows: Flows, periods: slice) -> pd.DataFrame:
    """Give a row for each unit and period, with the unit's power and voltage."""
    names = {"p_mw": "unit_mw", "q_mvar": "unit_mvar", "vm_pu": "unit_vm_pu"}
    by_period = {column: flows.tables[name].iloc[periods].reset_index(drop=True) for column, name in names.items()}
    rows = pd.concat({column: table.unstack() for column, table in by_period.items()}, axis=1)
    rows = rows.rename_axis(["element", "index", "period"]).reset_index()
    return rows[rows["element"] != "xward"]


def _put_responsive_loads(net: Net, run: Run, period: int) -> None:
    """Share each bus's draw evenly among its rows, which the user may have numbered anew since the run."""
    rows = responsive_loads(net).intersection(in_service(net.load))
    buses = net.load["bus"][rows]
    draws = run.study.draws
    by_bus_mw = pd.Series(draws.load_mw[period], draws.buses.to_numpy()).groupby(level=0).sum()
    if not buses.isin(by_bus_mw.index).all():
        raise belongs_to_another_net("wallboxes")
    net.load.loc[rows, "p_mw"] = buses.map(by_bus_mw / buses.value_counts()).astype(float)
    net.load.loc[rows, ["q_mvar", "scaling"]] = [0.0, 1.0]

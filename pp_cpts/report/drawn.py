"""What a plot takes from a result. Any result that has the tables will do, and any other is refused with the remedy."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.clock.labels import Time, numbered
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.planning.comparison.result import Comparison
from pp_cpts.report.layers import check_net_of, is_net_of
from pp_cpts.report.style import MOST_NAMED
from pp_cpts.simulate.results.moment import period_number
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.traffic.result import TrafficResult

_DAY = "run_pricing_equilibrium"
# By table: what it holds, and whose results have it.
_TABLES = {
    "tariff": ("tariffs", f"{_DAY} or run_timeseries"),
    "price": ("prices", f"{_DAY}, run_timeseries or run_traffic_assignment"),
    "load_mw": ("load by period", f"{_DAY}, run_timeseries, run_soc_opf or run_traffic_assignment"),
    "vm_pu": ("power flows", f"{_DAY}, run_timeseries or run_soc_opf"),
    "links": ("flows on the road", f"{_DAY} or run_traffic_assignment"),
    "history": ("iterations", _DAY),
}


def with_table(result: Any, name: str) -> Any:
    """Find the part of a result that has a table: the result, its grid, its traffic, or a comparison's `today`."""
    whole = shown_result(result)
    for part in (whole, getattr(whole, "grid", None), getattr(whole, "traffic", None)):
        if isinstance(getattr(part, name, None), pd.DataFrame):
            return part
    what, runners = _TABLES[name]
    remedy = f"Give a result of {runners}."
    if isinstance(whole, TimeseriesResult) and len(whole.operator_profit):
        remedy = f"Give one of its days, which {'result' if whole is result else 'result.today'}.day(date) solves."
    raise InputError(f"result is a {type(result).__name__}, which holds no {what}. {remedy}")


def shown_result(result: Any) -> Any:
    return result.today if isinstance(result, Comparison) else result


def grid_of(net: Net, result: Any) -> Any:
    """Find a result's power flows, which must be those of the net. With scenarios, they are the most likely one's."""
    grid = with_table(result, "vm_pu")
    check_net(net)
    check_net_of(net, grid.vm_pu, grid.line_loading_percent)
    return grid


def net_to_draw(net: Net | None, result: TimeseriesResult) -> Net:
    """Choose the given net if it has the run's buses and lines, since it may have got coordinates since."""
    fits = hasattr(net, "bus") and is_net_of(net, result.vm_pu, result.line_loading_percent)
    return net if fits else run_of(result).study.net


def traffic_of(result: Any) -> TrafficResult:
    traffic: TrafficResult = with_table(result, "links")
    return traffic


def time_of(result: Any) -> Time:
    return getattr(shown_result(result), "time", None)


def stations_of(result: Any, net: Net | None = None) -> pd.DataFrame:
    """Find the operator, bus and road node of a result's stations. A dispatch leaves them to the net."""
    whole = shown_result(result)
    if hasattr(whole, "stations"):
        return whole.stations
    if net is None:
        return pd.DataFrame(columns=["operator", "bus", "road_node"])
    with collecting_warnings():  # the run gave them
        stations = read_stations(net).table
    return stations[stations.index.isin(whole.load_mw.columns)]


def operators_of(result: Any, names: pd.Index) -> pd.Series:
    """Name each station's operator. Where a result knows none, a few stations stand alone, and many together."""
    known = stations_of(result)["operator"]
    if len(known):
        return known
    return names.to_series() if len(names) <= MOST_NAMED else pd.Series("stations", names)


def chosen_period(result: Any, period: Any) -> int:
    """Read a period's number or a time within it.

    The default is the stations' highest load. In a long run, or without any such load, it is the highest utilisation.
    """
    whole = shown_result(result)
    load_mw = whole.load_mw.sum(axis=1).to_numpy()
    time = time_of(whole)
    if period is None:
        utilisation = np.nan_to_num(np.asarray(getattr(whole, "max_utilisation", []), float))
        goes_by_grid = len(utilisation) and (isinstance(whole, TimeseriesResult) or not load_mw.any())
        return int(utilisation.argmax() if goes_by_grid else load_mw.argmax())
    if time is None:
        return checks.period_of(period, len(load_mw))
    period_h = (time[1] - time[0]) / pd.Timedelta(hours=1) if len(time) > 1 else 1.0
    return period_number(period, Horizon(Clock(len(time), period_h, time[0])))


def period_in_words(result: Any, period: int) -> str:
    return f"period {numbered([period], time_of(result))}"

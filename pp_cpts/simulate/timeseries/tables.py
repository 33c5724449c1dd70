"""From the days' answers and power flows to a long run's tables and figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.charging.wallboxes.result import WallboxLoad
from pp_cpts.core.checks import Floats, counted
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import warn
from pp_cpts.grid.limits.violations import unsolved_rows
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.wallboxes import by_bus
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.pricing.audit import versions
from pp_cpts.simulate.results.pricing import weighted_mean
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.timeseries.days import DailyGames
from pp_cpts.simulate.timeseries.grid import Block
from pp_cpts.simulate.timeseries.study import LongStudy

_BY_STATION = ("price", "load_mw", "draw_mw", "flow_vph", "battery_mwh", "wear")
_ROUNDING_MW = 1e-5


@dataclass
class _Sold:
    price: Floats
    load_mw: Floats


class _Bought(NamedTuple):
    loss_mw: Floats
    cost: float
    retail_revenue: float


def charging_of(study: LongStudy, games: DailyGames | None) -> dict[str, Floats]:
    """Period x station, by name. What prices and batteries leave above a limit on the draw is curtailed."""
    tables = {name: 0 * study.contract.tariff if games is None else games.stacked(name) for name in _BY_STATION}
    excess_mw = np.maximum(tables["draw_mw"] - study.grid.equipment.max_draw_mw[: len(tables["draw_mw"])], 0)
    curtailed_mw = np.where(excess_mw > _ROUNDING_MW, excess_mw, 0)
    return (
        tables | {name: tables[name] - curtailed_mw for name in ("load_mw", "draw_mw")} | {"curtailed_mw": curtailed_mw}
    )


def tabulate_days(
    study: LongStudy, contract: Contract, games: DailyGames | None, charging: dict[str, Floats], blocks: Sequence[Block]
) -> TimeseriesResult:
    """Of the days that the blocks cover."""
    import_mw, loss_mw = (
        np.concatenate([getattr(block, name) for block in blocks]) for name in ("import_mw", "loss_mw")
    )
    time, hours, stations = study.horizon.time[: len(loss_mw)], study.horizon.clock.period_h, study.stations
    charging = {name: values[: len(time)] for name, values in charging.items()} | {
        "tariff": contract.tariff[: len(time)]
    }
    if (done := slice(0, len(time))).stop < len(contract.tariff):
        contract = replace(study.contract_on(done), wallboxes=study.parked(done))
    parked = contract.wallboxes
    schedule = Schedule(charging["draw_mw"], charging["tariff"], wear=charging.pop("wear"))
    accounts = contract.accounts(_Sold(charging["price"], charging["load_mw"]), schedule)
    table = stations.table[["operator", "road_node", "bus"]].assign(
        energy_mwh=hours * charging["load_mw"].sum(axis=0),
        peak_mw=charging["draw_mw"].max(axis=0),
        profit=accounts.profit,
    )
    grid = {name: _joined([block.tables.pop(name) for block in blocks], time) for name in list(blocks[0].tables)}
    result = TimeseriesResult(
        **{name: pd.DataFrame(values, time, stations.names) for name, values in charging.items()},
        **grid,
        import_mw=pd.Series(import_mw, time, name="import_mw"),
        loss_mw=pd.Series(loss_mw, time, name="loss_mw"),
        violations=_violations(blocks, grid["vm_pu"]),
        bills=pd.DataFrame(accounts.bills, stations.names, list(BILL_COLUMNS)),
        stations=table,
        operator_profit=table.groupby("operator", sort=False)["profit"].sum(),
        figures=pd.Series(),
        days=pd.DataFrame(),
        converged=False,
        messages=[*contract.notes, *_remarks(study)],
        settings=vars(study.options)
        | {"start": written(time[0]), "end": written(time[0] + len(time) * time.freq), "period_h": hours},
        versions=versions(),
        wallbox_mw=by_bus(study.net, parked.load_mw.reindex(range(len(time)))).set_axis(time),
        wallboxes=parked.table,
        _study=study,
    )
    result.battery_mwh = result.battery_mwh.loc[:, stations["battery_mwh"] > 0]
    result.days = _days(study, games, result)
    bought = _Bought(loss_mw, sum(block.cost for block in blocks), sum(block.retail_revenue for block in blocks))
    retail, cost = contract.retail_and_cost(bought) if study.has_prices else (np.nan, np.nan)
    if study.has_prices and not len(stations) and is_network_tariff(study.options.tariff):  # no contract says so
        retail, cost = 0.0, hours * float(study.grid.source_prices()[done].mean(axis=1) @ loss_mw)
    result.figures = _figures(result, accounts.network_revenue + parked.network_revenue, retail, cost, parked)
    return result


def _joined(tables: Sequence[pd.DataFrame], time: pd.DatetimeIndex) -> pd.DataFrame:
    return pd.DataFrame(np.concatenate([table.to_numpy() for table in tables]), time, tables[0].columns, copy=False)


def _violations(blocks: Sequence[Block], vm_pu: pd.DataFrame) -> pd.DataFrame:
    firsts = np.cumsum([0, *(len(block.loss_mw) for block in blocks)])
    parts = [block.violations.assign(period=block.violations["period"] + first) for block, first in zip(blocks, firsts)]
    if len(unsolved := np.flatnonzero(vm_pu.isna().all(axis=1))):
        warn(
            f"The power flow has no solution in {counted(len(unsolved), 'period')}, the first at "
            f"{written(vm_pu.index[unsolved[0]])}. Their voltages and loadings are NaN, and so may be the grid's costs."
        )
        parts.append(unsolved_rows(unsolved))
    table = pd.concat([part for part in parts if len(part)] or parts[:1]).sort_values(
        "period", kind="stable", ignore_index=True
    )
    table.insert(4, "time", vm_pu.index[table["period"]])
    return table


def _remarks(study: LongStudy) -> list[str]:
    remarks, horizon = [], study.horizon
    if study.traffic is not None and horizon.lists.period_s != horizon.clock.period_s:
        remarks.append(
            f"The demand's shift_cost and max_shift count periods, which are now of {horizon.clock.period_h:g} h."
        )
    if study.stations["demand_charge_per_mw"].any():
        remarks.append("A station's own demand_charge_per_mw is paid once, on the whole horizon's highest draw.")
    if study.road is not None and (how := study.road.graph.get("synthetic_trips")):
        remarks.append(f"The trips are synthetic, from {how}. They are no counts of real traffic.")
    return remarks


def _days(study: LongStudy, games: DailyGames | None, result: TimeseriesResult) -> pd.DataFrame:
    day, hours = study.horizon.day_of_period[: len(result.time)], result.period_h
    is_broken = np.isin(np.arange(len(day)), result.violations["period"])
    sums = {
        "energy_mwh": result.load_mw.sum(axis=1),
        "curtailed_mwh": result.curtailed_mw.sum(axis=1),
        "loss_mwh": result.loss_mw,
        "overload_h": pd.Series(is_broken, result.time),
    }
    days = hours * pd.DataFrame(sums).groupby(day).sum()
    days["peak_import_mw"] = result.import_mw.groupby(day).max()
    days["max_loading_percent"] = result.max_loading_percent.groupby(day).max()
    days["min_vm_pu"] = pd.Series(np.fmin.reduce(result.vm_pu.to_numpy(), axis=1)).groupby(day).min()
    days["max_vm_pu"] = pd.Series(np.fmax.reduce(result.vm_pu.to_numpy(), axis=1)).groupby(day).max()
    for column, name, idle in (
        ("driver_surplus", "surplus", 0.0),
        ("wanted_mwh", "wanted_mwh", 0.0),
        ("converged", "converged", True),
    ):
        days[column] = idle if games is None else [getattr(games.answers[number], name) for number in days.index]
    days = days.assign(audited=False, regret_per_epsilon=np.nan, load_error=np.nan)
    return days.set_axis(study.horizon.dates[: len(days)])


def _figures(
    result: TimeseriesResult, network_revenue: float, retail: float, cost: float, parked: WallboxLoad
) -> pd.Series:
    days, profit, operators = result.days, network_revenue + retail - cost, result.operator_profit.sum()
    price, load_mw, tariff, draw_mw = (
        table.to_numpy().ravel() for table in (result.price, result.load_mw, result.tariff, result.draw_mw)
    )
    figures = {
        **days[["energy_mwh", "curtailed_mwh", "loss_mwh", "overload_h", "driver_surplus"]].sum(),
        **days[["peak_import_mw", "max_loading_percent", "max_vm_pu"]].max(),
        "min_vm_pu": days["min_vm_pu"].min(),
        "network_revenue": network_revenue,
        "retail_revenue": retail,
        "grid_cost": cost,
        "dso_profit": profit,
        "operator_profit": operators,
        "welfare": profit + operators + days["driver_surplus"].sum() - parked.paid,
        "mean_price": float(weighted_mean(price, load_mw)),
        "energy_weighted_tariff": float(weighted_mean(tariff, draw_mw)),
        "served_share": days["energy_mwh"].sum() / max(days["wanted_mwh"].sum(), 1e-300),
    }
    return pd.Series(figures | parked.figures(), name="value")

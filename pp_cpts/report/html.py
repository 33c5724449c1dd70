"""One self-contained HTML report for a run."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.clock.labels import by_clock
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.grid.limits.words import LIMITS_IN_WORDS, element_name
from pp_cpts.io.study.report_file import check_report_path, save_report
from pp_cpts.io.study.settings import plain
from pp_cpts.io.tables.text import PathLike
from pp_cpts.market.contracts import is_network_tariff, is_sheet, tariff_in_words
from pp_cpts.market.options import Options
from pp_cpts.model.elements.equipment import read_equipment
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.road.links import Road
from pp_cpts.planning.result import Comparison
from pp_cpts.report.answer import broken_table, findings, gains_table, risk_table
from pp_cpts.report.atlas import map_data
from pp_cpts.report.charts import payoff_table
from pp_cpts.report.decision import decision_page
from pp_cpts.report.figures import charts
from pp_cpts.report.page import PageTable, page_table, render_page
from pp_cpts.report.timeseries import timeseries_page
from pp_cpts.report.wallboxes import wallbox_parts
from pp_cpts.simulate.pricing.questions import PayoffMatrix, check_result, payoff_matrix
from pp_cpts.simulate.pricing.solve import solve_pricing
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult

_STATIONS_ACROSS, _MOST_CELLS = 10, 20_000
_MOST_PAYOFF_PRICES, _MOST_PAYOFF_LINKS = 100, 10_000  # past these, the payoff matrix takes longer than the run
_FIGURES = {
    "objective": "The DSO's objective",
    "dso_profit": "DSO profit",
    "tariff_revenue": "Tariff revenue",
    "retail_revenue": "Retail revenue",
    "grid_cost": "Generation and purchases",
    "operator_profit": "Operators' profit",
    "driver_surplus": "Drivers' surplus",
    "welfare": "Welfare",
    "welfare_bound": "A planner's welfare at these travel times, at most",
    "mean_tariff": "Mean tariff",
    "energy_weighted_tariff": "Mean tariff, weighted by energy",
    "driver_time_h": "Drivers' time (h)",
    "driver_money": "Drivers' payments",
    "energy_mwh": "Energy charged (MWh)",
    "peak_import_mw": "Peak import (MW)",
    "import_ramp_mw": "Import ramps (MW)",
    "loss_mwh": "Losses (MWh)",
}
_NETWORK_FIGURES = {name: title for name, title in _FIGURES.items() if name != "retail_revenue"} | {
    "dso_profit": "The network company's profit",
    "tariff_revenue": "Network revenue",
    "grid_cost": "Cost of losses",
}


def write_report(
    path: PathLike,
    net: Net,
    road: Road,
    result: PricingResult | TimeseriesResult | Comparison,
    *,
    flat: PricingResult | None = None,
    compare: bool = True,
) -> None:
    """Write an HTML report that opens with the answer in plain words, has a map and charts, and works offline.

    An earlier report at `path` is replaced, unless you have changed it. Any other file there is refused.

    Parameters
    ----------
    flat
        The same study's result for `tariff="flat"`, to compare with. It is computed if left out.
    compare
        False skips what needs more solving: that flat run, and a small study's payoff matrix.
    """
    path = Path(path)
    check_report_path(path)
    save_report(path, render_report(net, road, result, flat=flat, compare=compare))


def render_report(
    net: Net,
    road: Road,
    result: PricingResult | TimeseriesResult | Comparison,
    *,
    flat: PricingResult | None = None,
    compare: bool = True,
) -> bytes:
    """Make the page that `write_report` writes."""
    if isinstance(result, TimeseriesResult):
        return timeseries_page(result, getattr(net, "name", None) or "Study")
    check_net(net)
    if isinstance(result, Comparison):
        return decision_page(net, result)
    check_result(result, "result")
    with collecting_warnings():  # the result's own notes already hold those about the input
        # A flat tariff is a seller's, so a network company's profit cannot be held against it.
        if flat is None and compare and not is_network_tariff(result.settings["tariff"]):
            flat = _flat_result(net, road, result)
        is_game = compare and len(result.regret) > 1 and result.settings["game"] == "competitive"
        is_small = result.price.size <= _MOST_PAYOFF_PRICES and len(result.traffic.links) <= _MOST_PAYOFF_LINKS
        matrix = payoff_matrix(net, road, result) if is_game and is_small else None
        atlas, parked = map_data(net, road, result), wallbox_parts(net, result)
    return render_page(
        "report.html",
        [*findings(result, flat), *parked.findings],
        charts(net, result, flat) | parked.charts,
        [*parked.tables, *_tables(net, result, flat, matrix)],
        atlas,
        name=net.name or "Study",
        result=result,
        start=None if result.time is None else written(result.time[0]),
        credit=road.graph.get("credit"),
        is_dilemma=matrix is not None and matrix.is_prisoners_dilemma,
        lacks_payoffs=is_game and not is_small,
    )


def _flat_result(net: Net, road: Road, result: PricingResult) -> PricingResult:
    if isinstance(result.settings["tariff"], str) and result.settings["tariff"] == "flat":
        return result
    options = replace(Options(**result.settings), tariff="flat", method="gradient", solver=None, max_risk=None)
    return solve_pricing(net, road, options, interruptible=False)  # half a search would be nothing to compare with


def _tables(
    net: Net, result: PricingResult, flat: PricingResult | None, matrix: PayoffMatrix | None
) -> list[PageTable]:
    figures = pd.DataFrame({"this run": result.figures} | ({} if flat is None else {"flat tariff": flat.figures}))
    settings = {
        name: tariff_in_words(value) if name == "tariff" else textwrap.shorten(str(plain(value)), 400)
        for name, value in result.settings.items()
        if value is not None
    }
    titles = _NETWORK_FIGURES if is_network_tariff(result.settings["tariff"]) else _FIGURES
    is_plain = result.draw_mw.equals(result.load_mw)
    return [
        risk_table(result.risk),
        page_table("Who gains what", None if flat is None else gains_table(result, flat), is_open=True),
        page_table("Broken limits", _broken(result), is_open=True, digits=4),
        *_by_period("Tariffs per MWh", result.tariff, result, is_open=True),
        *_by_period("Prices per MWh", result.price, result),
        *_by_period("Load in MW", result.load_mw, result, digits=3),
        *([] if is_plain else _by_period("Draw from the grid in MW", result.draw_mw, result, digits=3)),
        *_by_period("Batteries in MWh", result.battery_mwh, result, digits=3),
        page_table("Equipment", _equipment(net, result), is_open=True, digits=3),
        page_table("Bills", result.bills, is_open=is_sheet(result.settings["tariff"])),
        page_table("Mean tariffs", result.mean_tariffs),
        page_table("Stations", result.stations.astype({"road_node": str})),
        page_table("Regret", pd.concat([result.regret, result.epsilon.rename("tolerated")], axis=1)),
        page_table("Payoffs if operators take other prices", None if matrix is None else payoff_table(matrix)),
        page_table("All figures", figures.loc[[name for name in titles if name in figures.index]].rename(titles)),
        page_table("Scenarios", result.scenarios.T if len(result.scenarios) > 1 else None),
        page_table("Settings and versions", pd.Series(settings | result.versions, name="value").to_frame()),
    ]


def _by_period(title: str, table: pd.DataFrame, result: PricingResult, **style: Any) -> list[PageTable]:
    """Periods run down the page, and stations come in groups that fit its width."""
    groups = [table.iloc[:, first : first + _STATIONS_ACROSS] for first in range(0, table.shape[1], _STATIONS_ACROSS)]
    return [
        page_table(
            f"{title}, by period" + (f" ({number + 1} of {len(groups)})" if len(groups) > 1 else ""),
            by_clock(own, result.time),
            **style,
        )
        for number, own in enumerate(groups[: max(_MOST_CELLS // (_STATIONS_ACROSS * len(result.price)), 1)])
    ]


def _broken(result: PricingResult) -> pd.DataFrame:
    rows = broken_table(result)
    names = pd.Index([element_name(row) for row in rows.to_dict("records")], name="element")
    titles = {"limit": "of", "bound": "limit", "value": "worst", "when": "at"}
    return rows.replace({"limit": LIMITS_IN_WORDS})[list(titles)].rename(columns=titles).set_axis(names)


def _equipment(net: Net, result: PricingResult) -> pd.DataFrame:
    """Of the stations that have some."""
    clock = Clock(len(result.price), result.grid.period_h, None if result.time is None else result.time[0])
    with collecting_warnings():
        own = read_equipment(net, stations := read_stations(net), clock)
    limit_mw = np.where(np.isfinite(own.max_draw_mw), own.max_draw_mw, np.nan)
    columns = {
        "highest draw, MW": result.draw_mw.max(),
        "its limit, MW": pd.DataFrame(limit_mw, columns=stations.names).max(),
        "battery, MW": stations["battery_mw"],
        "battery, MWh": stations["battery_mwh"],
        "of which used": result.battery_mwh.max(),
        "PV, MW": own.pv_mw.max(axis=0),
    }
    return pd.DataFrame(columns, stations.names)[own.is_present]

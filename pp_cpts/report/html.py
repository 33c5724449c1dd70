"""One self-contained HTML report for a run."""

from __future__ import annotations

import json
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from plotly.offline import get_plotlyjs

import pp_cpts
from pp_cpts._checks import is_blank, is_number
from pp_cpts.clock.labels import by_clock, with_times
from pp_cpts.clock.stamps import written
from pp_cpts.elements.net import Net, check_net
from pp_cpts.errors import InputError, collecting_warnings
from pp_cpts.io.atomic import write_file
from pp_cpts.io.study.results import is_report
from pp_cpts.io.study.settings import plain
from pp_cpts.io.tables.text import PathLike
from pp_cpts.market.analysis import PayoffMatrix, check_result, payoff_matrix
from pp_cpts.market.contracts import is_network_tariff, is_sheet, tariff_in_words
from pp_cpts.market.options import Options
from pp_cpts.market.result import PricingResult
from pp_cpts.market.run import solve_pricing
from pp_cpts.report.answer import findings, gains_table
from pp_cpts.report.atlas import map_data
from pp_cpts.report.charts import payoff_table
from pp_cpts.report.figures import charts
from pp_cpts.road.links import Road

_MOST_ROWS = 200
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


class _Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_hidden: int
    is_open: bool


def write_report(
    path: PathLike,
    net: Net,
    road: Road,
    result: PricingResult,
    *,
    flat: PricingResult | None = None,
    compare: bool = True,
) -> None:
    """Write an HTML report that opens with the answer in plain words, has a map and charts, and works offline.

    An earlier report at `path` is replaced; any other file there is refused.

    Parameters
    ----------
    flat
        The same study's result for `tariff="flat"`, to compare with. It is computed if left out.
    compare
        False skips what needs more solving: that flat run, and a small study's payoff matrix.
    """
    path = Path(path)
    if path.exists() and not is_report(path):
        raise InputError(f"{path} exists and is no report of pp_cpts. Choose another name, or move it away.")
    check_net(net)
    check_result(result, "result")
    with collecting_warnings():  # the result's own notes already hold those about the input
        # A flat tariff is a seller's, so a network company's profit cannot be held against it.
        if flat is None and compare and not is_network_tariff(result.settings["tariff"]):
            flat = _flat_result(net, road, result)
        is_game = compare and len(result.regret) > 1 and result.settings["game"] == "competitive"
        is_small = result.price.size <= _MOST_PAYOFF_PRICES and len(result.traffic.links) <= _MOST_PAYOFF_LINKS
        matrix = payoff_matrix(net, road, result) if is_game and is_small else None
        atlas = map_data(net, road, result)
    figures = charts(result, flat)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template("report.html").render(
        name=net.name or "Study",
        version=pp_cpts.__version__,
        result=result,
        start=None if result.time is None else written(result.time[0]),
        credit=road.graph.get("credit"),
        findings=findings(result, flat),
        titles=list(figures),
        data={"map": atlas, "charts": [json.loads(figure.to_json()) for figure in figures.values()]},
        plotly=Markup(get_plotlyjs()),
        is_dilemma=matrix is not None and matrix.is_prisoners_dilemma,
        lacks_payoffs=is_game and not is_small,
        tables=_tables(result, flat, matrix),
    )
    write_file(path, page.encode())


def _flat_result(net: Net, road: Road, result: PricingResult) -> PricingResult:
    if isinstance(result.settings["tariff"], str) and result.settings["tariff"] == "flat":
        return result
    return solve_pricing(net, road, replace(Options(**result.settings), tariff="flat", method="gradient", solver=None))


def _tables(result: PricingResult, flat: PricingResult | None, matrix: PayoffMatrix | None) -> list[_Table]:
    figures = pd.DataFrame({"this run": result.figures} | ({} if flat is None else {"flat tariff": flat.figures}))
    settings = {
        name: tariff_in_words(value) if name == "tariff" else textwrap.shorten(str(plain(value)), 400)
        for name, value in result.settings.items()
        if value is not None
    }
    titles = _NETWORK_FIGURES if is_network_tariff(result.settings["tariff"]) else _FIGURES
    is_plain = result.draw_mw.equals(result.load_mw)
    tables = [
        _table("Who gains what", None if flat is None else gains_table(result, flat), is_open=True),
        _table(
            "Broken limits", with_times(result.violations, result.time).set_index("element"), is_open=True, digits=4
        ),
        _table("Tariffs per MWh, by period", by_clock(result.tariff, result.time).T, is_open=True),
        _table("Prices per MWh, by period", by_clock(result.price, result.time).T),
        _table("Load in MW, by period", by_clock(result.load_mw, result.time).T, digits=3),
        _table(
            "Draw from the grid in MW, by period",
            None if is_plain else by_clock(result.draw_mw, result.time).T,
            digits=3,
        ),
        _table(
            "Batteries in MWh, by period",
            by_clock(result.battery_mwh, result.time).T if result.battery_mwh.size else None,
            digits=3,
        ),
        _table("Bills", result.bills, is_open=is_sheet(result.settings["tariff"])),
        _table("Mean tariffs", result.mean_tariffs),
        _table("Stations", result.stations.astype({"road_node": str})),
        _table("Regret", pd.concat([result.regret, result.epsilon.rename("tolerated")], axis=1)),
        _table("Payoffs if operators take other prices", None if matrix is None else payoff_table(matrix)),
        _table("All figures", figures.loc[[name for name in titles if name in figures.index]].rename(titles)),
        _table("Scenarios", result.scenarios.T if len(result.scenarios) > 1 else None),
        _table("Settings and versions", pd.Series(settings | result.versions, name="value").to_frame()),
    ]
    return [table for table in tables if table.rows]


def _table(title: str, frame: pd.DataFrame | None, *, is_open: bool = False, digits: int = 2) -> _Table:
    def text(value: Any) -> str:
        is_decimal = is_number(value) and not isinstance(value, (int, np.integer))
        return "" if is_blank(value) else f"{value:z,.{digits}f}" if is_decimal else str(value)

    frame = pd.DataFrame() if frame is None else frame
    rows = [[text(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(name=None)]
    return _Table(title, [str(frame.index.name or ""), *map(str, frame.columns)], rows, len(frame) - len(rows), is_open)

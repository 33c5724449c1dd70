"""One self-contained HTML report for a run."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pp_cpts
from pp_cpts._checks import is_blank, is_number
from pp_cpts.clock.labels import by_clock, with_times
from pp_cpts.elements.net import Net, check_net
from pp_cpts.errors import InputError, collecting_warnings
from pp_cpts.io.atomic import write_file
from pp_cpts.io.study.results import is_report
from pp_cpts.io.study.settings import plain
from pp_cpts.io.tables.text import PathLike
from pp_cpts.market.analysis import check_result, payoff_matrix
from pp_cpts.market.options import Options
from pp_cpts.market.result import PricingResult
from pp_cpts.market.run import solve_pricing
from pp_cpts.report import plot
from pp_cpts.report.answer import findings, gains_table
from pp_cpts.road.links import Road

_MOST_ROWS = 200
_FIGURES = {
    "objective": "The DSO's objective",
    "dso_profit": "DSO profit",
    "tariff_revenue": "Tariff revenue",
    "retail_revenue": "Retail revenue",
    "grid_cost": "Generation and purchases",
    "operator_profit": "Operators' profit",
    "driver_surplus": "Drivers' surplus (only changes matter)",
    "welfare": "Welfare (only changes matter)",
    "driver_time_h": "Drivers' time (h)",
    "driver_money": "Drivers' payments",
    "energy_mwh": "Energy charged (MWh)",
    "peak_import_mw": "Peak import (MW)",
    "import_ramp_mw": "Import ramps (MW)",
    "loss_mwh": "Losses (MWh)",
}


class _Picture(NamedTuple):
    text: str
    data: str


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
    """Write an HTML report that opens with the answer in plain words, and works offline.

    An earlier report at `path` is replaced; any other file there is refused.

    Parameters
    ----------
    flat
        The same study's result for `tariff="flat"`, to compare with. It is computed if left out.
    compare
        False skips what needs more solving: that flat run, and the payoff matrix.
    """
    path = Path(path)
    if path.exists() and not is_report(path):
        raise InputError(f"{path} exists and is no report of pp_cpts. Choose another name, or move it away.")
    check_net(net)
    check_result(result, "result")
    with collecting_warnings():  # the result's own notes already hold those about the input
        if flat is None and compare:
            flat = _flat_result(net, road, result)
        is_game = compare and len(result.regret) > 1
        matrix = payoff_matrix(net, road, result) if is_game else None
        pictures = {
            "Tariffs, prices and load": [
                _picture("Tariffs by period", partial(plot.tariffs, result)),
                _picture("Prices by period", partial(plot.prices, result)),
                _picture("Charging load by period", partial(plot.loads, result)),
                _picture("Voltage along the feeders", partial(plot.voltages, net, result)),
            ],
            "How the answer was found": [
                _picture("Profits by iteration", partial(plot.profits, result)),
                _picture("Changes by iteration", partial(plot.convergence, result)),
                *([] if matrix is None else [_picture("Payoff matrix", partial(plot.payoffs, matrix))]),
            ],
        }
        draw_system, text = (partial(plot.system, net, road, result), "The road's flows and the feeders' loading")
        system = {"wide": _picture(text, draw_system, (1, 2)), "narrow": _picture(text, draw_system, (2, 1))}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("report.html").render(
        name=net.name or "Study",
        version=pp_cpts.__version__,
        result=result,
        findings=findings(result, flat),
        system=system,
        pictures=pictures,
        is_dilemma=matrix is not None and matrix.is_prisoners_dilemma,
        tables=_tables(result, flat),
    )
    write_file(path, page.encode())


def _flat_result(net: Net, road: Road, result: PricingResult) -> PricingResult:
    if isinstance(result.settings["tariff"], str) and result.settings["tariff"] == "flat":
        return result
    return solve_pricing(net, road, replace(Options(**result.settings), tariff="flat", method="gradient", solver=None))


def _picture(text: str, draw: Callable[..., Any], shape: tuple[int, int] = (1, 1)) -> _Picture:
    figure = Figure(figsize=(5.4 * shape[1], (3.9 if shape == (1, 1) else 4.6) * shape[0]), layout="constrained")
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        draw(ax=figure.subplots(*shape))
        figure.savefig(content, format="png", dpi=150, metadata={"Software": None})
    return _Picture(text, base64.b64encode(content.getvalue()).decode())


def _tables(result: PricingResult, flat: PricingResult | None) -> list[_Table]:
    figures = pd.DataFrame({"this run": result.figures} | ({} if flat is None else {"flat tariff": flat.figures}))
    settings = {
        name: "a table" if isinstance(value, pd.DataFrame) else str(plain(value))
        for name, value in result.settings.items()
        if value is not None
    }
    tables = [
        _table("Who gains what", None if flat is None else gains_table(result, flat), is_open=True),
        _table(
            "Broken limits", with_times(result.violations, result.time).set_index("element"), is_open=True, digits=4
        ),
        _table("Tariffs per MWh, by period", by_clock(result.tariff, result.time).T, is_open=True),
        _table("Prices per MWh, by period", by_clock(result.price, result.time).T),
        _table("Load in MW, by period", by_clock(result.load_mw, result.time).T, digits=3),
        _table("Stations", result.stations.astype({"road_node": str})),
        _table("Regret", pd.concat([result.regret, result.epsilon.rename("tolerated")], axis=1)),
        _table("All figures", figures.loc[list(_FIGURES)].rename(_FIGURES)),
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

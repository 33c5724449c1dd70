"""The cheapest dispatch for an answer's draw, and what pandapower's power flow makes of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.grid.limits.runpp import run_power_flows
from pp_cpts.grid.limits.violations import Readings, violations_of
from pp_cpts.grid.opf.dispatch import Dispatch
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.progress import Answer
from pp_cpts.simulate.results.grid import GridResult, tabulate


class GridAudit(NamedTuple):
    """Lists run over the scenarios."""

    supply: Supply  # with the taps that the draw brings about
    dispatches: list[Dispatch]
    readings: list[Readings]
    results: list[GridResult]


def audit_grid(market: Compiled, answer: Answer, draw_mw: Floats) -> GridAudit:
    supply, clearing = market.dso.supply.with_taps_for(draw_mw), answer.clearing
    dispatches = [opf.dispatch(draw_mw) for opf in supply.opfs]
    # At a limit, a fixed load has a whole range of DLMPs. Those of the clearing are the ones that make it fit.
    if clearing is not None and np.abs(clearing.draw_mw - draw_mw).max() <= 1e-3 * draw_mw.max():
        dispatches = [replace(dispatch, dlmp=dlmp) for dispatch, dlmp in zip(dispatches, clearing.dlmps)]
    readings = [run_power_flows(opf.case, dispatch.operation) for opf, dispatch in zip(supply.opfs, dispatches)]
    return GridAudit(supply, dispatches, readings, list(map(tabulate, supply.opfs, dispatches, readings)))


def cycle_violations(market: Compiled, answer: Answer) -> pd.DataFrame | None:
    """The worst of each limit that is broken along the operators' cycle."""
    tables = [
        violations_of(opf.case, operation)
        for point in answer.cycle
        for opf, operation in zip(market.dso.supply.opfs, point.grid.operations)
    ]
    if not (broken := [table for table in tables if len(table)]):
        return None
    worst = (
        pd.concat(broken).sort_values("excess").drop_duplicates(["element", "index", "period", "limit"], keep="last")
    )
    return worst.sort_values(["element", "index", "period"], ignore_index=True)

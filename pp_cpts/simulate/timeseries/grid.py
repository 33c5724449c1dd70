"""The grid over a long horizon: in blocks of power flows, or day by day where units are dispatched."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

from tqdm import tqdm

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InfeasibleError, SolverError, collecting_warnings
from pp_cpts.core.tasks import Lost, each
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.limits.taps import with_controlled_taps, with_settled_taps
from pp_cpts.grid.limits.utilisation import GridLimits
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.reading.case import GridCase, Taps
from pp_cpts.simulate.flows import Flows, without_shed_load
from pp_cpts.simulate.study.study import Study

SOLVER = "CLARABEL"  # a long run must end the same with and without a licence for another


class Block(NamedTuple):
    """The power flows of some days."""

    flows: Flows
    doubt: str = ""  # about their dispatch


def solve_grid(
    study: Study, draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm
) -> Iterator[Block | Lost]:
    """Solve the blocks in their order. Once the budget is spent, only what is quick goes on."""
    grid = study.grid
    taps: Taps | None = None
    for periods in grid.blocks:
        case = grid.case(periods, draws=study.draws)
        days = [day for day in study.horizon.days if periods.start <= day.start < periods.stop]
        flow = PowerFlow(case)
        if flow.controls.size:
            yield from _dispatched_days(study, days, draw_mw, executor, budget, bar)
            continue
        if case.runs_control:
            if budget.spent and periods.start:
                yield Lost(budget.reason)
            case = with_controlled_taps(case, bulk_operation(flow, draw_mw[periods]), taps)
            taps = case.taps
            flow = PowerFlow(case)
        yield Block(Flows.of(case, bulk_operation(flow, draw_mw[periods]), grid.limits))
        bar.update(len(days))


def _dispatched_days(
    study: Study, days: list[slice], draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm
) -> Iterator[Block | Lost]:
    def task(day: slice) -> tuple[GridCase, Floats, GridLimits]:
        return study.grid.case(day, draws=study.draws), draw_mw[day], study.grid.limits

    if not days[0].start:  # whatever happens, there is then a day to return
        yield _dispatched_day(*task(days[0]))
        bar.update()
        days = days[1:]
    blocks: dict[int, Block | Lost] = {}
    for position, block in each(executor, _dispatched_day, map(task, days), budget):
        blocks[position] = block
        bar.update()
    for position in range(len(days)):
        yield blocks.get(position) or Lost(budget.reason)


def _dispatched_day(case: GridCase, draw_mw: Floats, limits: GridLimits) -> Block:
    try:
        with collecting_warnings() as notes:
            opf = with_settled_taps(opf_of(case, SOLVER), draw_mw)
            operation = opf.operation(draw_mw)
    except (InfeasibleError, SolverError) as error:
        flows = Flows.of(case, bulk_operation(PowerFlow(case), draw_mw), limits)
        return Block(flows, f"Its units stand as near to 0 as they may. {error}")
    return Block(Flows.of(opf.case, without_shed_load(operation), limits), " ".join(notes))

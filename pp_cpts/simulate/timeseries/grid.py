"""The grid over a long horizon, in blocks of days."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.errors import Faults, InfeasibleError, SolverError, collecting_warnings, warn
from pp_cpts.core.tasks import Lost, each
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.taps import with_controlled_taps, with_settled_taps
from pp_cpts.grid.limits.violations import own_readings, violations_of
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.reading.case import GridCase, Taps, read_cases
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles, Stored, StoredProfiles, described
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.elements.timing import on_clock

_NODE_PERIODS = 500_000  # of one block
DISPATCH_TABLES = ("unit_mw", "unit_mvar", "unit_vm_pu", "tap_pos", "trafo3w_tap_pos")


class Block(NamedTuple):
    """What is kept of some days' power flows."""

    tables: dict[str, pd.DataFrame]  # period x element
    violations: pd.DataFrame
    import_mw: Floats
    loss_mw: Floats
    cost: float
    retail_revenue: float
    failure: str  # of the dispatch


class HorizonGrid:
    def __init__(
        self,
        net: Net,
        stations: Stations,
        stored: StoredProfiles,
        horizon: Horizon,
        typical_mw: Floats,
        run_control: bool,
    ) -> None:
        """Every stored series is read for the whole horizon, so that a gap shows at once."""
        self._net, self.horizon, faults = net, horizon, Faults()
        self.profiles, known = Profiles({}, horizon.clock), dict[int, Floats]()
        for key, by_row in stored.attached.items():
            with faults.gather():
                for row, series in ((row, own[BASE]) for row, own in by_row.items() if BASE in own):
                    if id(series) not in known:
                        known[id(series)] = horizon.values(series, described(*key))
                    self.profiles.attached.setdefault(key, {})[row] = {BASE: known[id(series)]}
        faults.raise_any()
        if any(name != BASE for by_row in stored.attached.values() for own in by_row.values() for name in own):
            warn("The net's scenarios are not used: a time series runs its base profiles.")
        self.equipment = Equipment.of(stations, self.profiles)
        (self.first,) = read_cases(net, stations, self._on(horizon.days[0]), [BASE], typical_mw, run_control)
        self.first.net.pop("cpts_profile", None)  # each case that goes to an executor would carry it

    def _on(self, periods: slice) -> Profiles:
        attached: dict[tuple[str, str], dict[int, Stored]] = {
            key: {row: {BASE: own[BASE][periods]} for row, own in by_row.items()}
            for key, by_row in self.profiles.attached.items()
        }
        return on_clock(self._net, StoredProfiles(attached, None, {}), self.horizon.clock_of(periods))

    def case(self, periods: slice) -> GridCase:
        with collecting_warnings():  # the first case gave them
            return self.first.with_profiles(self._on(periods))

    @property
    def blocks(self) -> list[slice]:
        return self.horizon.blocks(_NODE_PERIODS // self.first.feeder.network.n_nodes)

    def source_prices(self) -> Floats:
        """Period x source."""
        units = self.first.injections.units
        prices = np.tile(self.first.costs["p"].linear[0], (len(self.horizon.time), 1))
        for element in ("ext_grid", "gen"):
            own = self.first.injections.positions(element)
            prices[:, own] = self.profiles.overlay(element, "price_per_mwh", units["index"][own], prices[:, own], BASE)
        return prices[:, units["source"]]

    def solve(self, draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm) -> Iterator[Block | Lost]:
        """In order, for as many days as the draw has. Only what is quick goes on once the budget is spent."""
        taps: Taps | None = None
        for periods in (
            slice(own.start, min(own.stop, len(draw_mw))) for own in self.blocks if own.start < len(draw_mw)
        ):
            case, days = (
                self.case(periods),
                [day for day in self.horizon.days if periods.start <= day.start < periods.stop],
            )
            if (flow := PowerFlow(case)).controls.size:
                yield from self._dispatched(days, draw_mw, executor, budget, bar)
                continue
            if case.runs_control:
                if budget.spent and periods.start:
                    yield Lost(budget.reason)
                case = with_controlled_taps(case, bulk_operation(flow, draw_mw[periods]), taps)
                taps, flow = case.taps, PowerFlow(case)
            yield _block(case, bulk_operation(flow, draw_mw[periods]), "")
            bar.update(len(days))

    def _dispatched(
        self, days: list[slice], draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm
    ) -> Iterator[Block | Lost]:
        if not days[0].start:  # so that there is always a day to return
            yield _dispatched_day(self.case(days[0]), draw_mw[days[0]])
            bar.update()
            days = days[1:]
        done: dict[int, Block | Lost] = {}
        for position, block in each(
            executor, _dispatched_day, ((self.case(own), draw_mw[own]) for own in days), budget
        ):
            done[position] = block
            bar.update()
        yield from (done.get(position) or Lost(budget.reason) for position in range(len(days)))


def _dispatched_day(case: GridCase, draw_mw: Floats) -> Block:
    try:
        with collecting_warnings() as notes:
            opf = with_settled_taps(opf_of(case, "CLARABEL"), draw_mw)
            operation = opf.operation(draw_mw)
        return _block(opf.case, operation, " ".join(notes))
    except (InfeasibleError, SolverError) as error:
        return _block(
            case, bulk_operation(PowerFlow(case), draw_mw), f"Its units stand as near to 0 as they may. {error}"
        )


def _block(case: GridCase, operation: Operation, failure: str) -> Block:
    if (is_unserved := (operation.served_mw < operation.load_mw).any(axis=1)).any():
        lost = np.where(is_unserved, np.nan, 0)[:, None]
        operation = replace(operation, vm_pu=operation.vm_pu + lost, loading=operation.loading + lost)
    readings, units = own_readings(case, operation), case.injections.units
    tables = {
        name if element == "bus" else f"{element}_{name}": table.rename_axis(columns=element)
        for (element, name), table in readings.items()
    }
    columns = pd.MultiIndex.from_frame(units[["element", "index"]])
    by_unit = operation.unit_power.real, operation.unit_power.imag, operation.vm_pu[:, units["node"]]
    tables |= {
        f"unit_{name}": pd.DataFrame(own, columns=columns) for name, own in zip(("mw", "mvar", "vm_pu"), by_unit)
    }
    for element, name in (("trafo", "tap_pos"), ("trafo3w", "trafo3w_tap_pos")):
        tables[name] = case.taps[element] if case.taps else pd.DataFrame(index=range(case.n_periods))
    del tables["switch_loading_percent"]
    money = operation.cost, operation.retail_revenue
    return Block(
        tables, violations_of(case, operation, readings), operation.import_mw, operation.loss_mw, *money, failure
    )

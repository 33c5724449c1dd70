"""The kinds of result that can be saved, and the classes that they may hold.

A new field of a result needs no change here. A new kind needs a row in `KINDS`, and a new class within one a place in
`_PARTS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from pp_cpts.core.errors import InputError
from pp_cpts.core.findings import Status
from pp_cpts.io.study import comparison_files, migrations, result_tables, timeseries_files
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.planning.comparison.result import Comparison
from pp_cpts.planning.costs import Costs
from pp_cpts.planning.reinforcement.plan import ReinforcementPlan
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.traffic.result import TrafficResult


class ResultKind(NamedTuple):
    """What sets the folder of one kind of result apart. All kinds store their fields in the same way."""

    # The tables and texts for people, by file name.
    files: Callable[[Any], dict[str, bytes]] = result_tables.field_files
    # False if the run was interrupted or failed, so that it must not replace a whole one.
    is_whole: Callable[[Any], bool] = lambda result: True
    # The long run within it, which brings its own study along.
    long_run: Callable[[Any], TimeseriesResult | None] = lambda result: None
    # Brings a result of an earlier format version up to date.
    migrated: Callable[[Any, int, migrations.StoredNet], Any] = lambda result, version, stored_net: result


KINDS: dict[type, ResultKind] = {
    PricingResult: ResultKind(
        files=result_tables.pricing_files,
        is_whole=lambda result: result.status not in (Status.STOPPED, Status.SOLVER_FAILED),
        migrated=migrations.migrated,
    ),
    TimeseriesResult: ResultKind(
        files=result_tables.long_run_files,
        is_whole=timeseries_files.is_whole,
        long_run=lambda result: result,
        migrated=migrations.migrated_days,
    ),
    Comparison: ResultKind(
        files=comparison_files.comparison_files,
        is_whole=lambda comparison: comparison.is_finished,
        long_run=lambda comparison: comparison.today,
    ),
    GridResult: ResultKind(),
}
_PARTS = (
    *(TrafficResult, RiskResult, ReinforcementPlan),
    *(Objective, TariffRule, Tariff, EnergyCharge, DemandCharge, Costs),
)
STORED_CLASSES: frozenset[type] = frozenset([*KINDS, *_PARTS])


def kind_of(result: object) -> ResultKind:
    if type(result) not in KINDS:
        known = ", ".join(kind.__name__ for kind in KINDS)
        raise InputError(f"result is a {type(result).__name__}. Give a result of one of these kinds: {known}.")
    return KINDS[type(result)]

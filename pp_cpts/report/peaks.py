"""Where and when a run comes nearest to its limits, all measured by utilisation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, is_blank
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS, GridLimits, Readings
from pp_cpts.grid.limits.violations import joined_violations
from pp_cpts.grid.limits.words import Row
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.study.study import Study

Block = tuple[slice, Readings]  # some periods of one scenario, and their readings


def worst_period(run: Run) -> int:
    """Find the period with the highest utilisation. Among equals it is the first."""
    return int(np.nan_to_num(run.max_utilisation).argmax())


def worst_day(run: Run) -> slice:
    """Find the periods of the day with the highest utilisation. A run that is solved in one piece is one day."""
    period = worst_period(run)
    return next(day for day in run.study.horizon.days if period < day.stop)


def has_many_days(run: Run) -> bool:
    return len(run.study.horizon.days) > 1


def all_violations(run: Run) -> pd.DataFrame:
    """Stack the broken limits of all scenarios."""
    return joined_violations([flows.violations for flows in run.flows])


def grid_violations(run: Run) -> pd.DataFrame:
    """List the broken limits of the grid itself. A station's limit on its draw is a contract, and none of them."""
    violations = all_violations(run)
    return violations[violations["element"] != "evcs"]


def blocks_of(run: Run, spans: Iterable[slice] | None = None) -> Iterator[Block]:
    """Cut each scenario's readings into spans of periods, by default into all that fit into memory at once."""
    for periods in run.study.grid.blocks if spans is None else spans:
        for flows in run.flows:
            yield periods, {key: table.iloc[periods] for key, table in flows.readings.items()}


def limit_peaks(study: Study, blocks: Iterable[Block]) -> pd.DataFrame:
    """Tabulate the peak of every limit on a loading or a voltage, broken or not, with the nearest limit first.

    The rows are those of a table of broken limits, with their utilisation. Periods without a power flow add one row.
    """
    parts = [peaks for block in blocks for peaks in _peaks_in_block(study.grid.limits, *block)]
    peaks = pd.concat(parts, ignore_index=True).sort_values("utilisation", ascending=False, kind="stable")
    peaks = peaks.drop_duplicates(LIMIT_KEYS, ignore_index=True)
    names = [_given_name(study, element, index) for element, index in zip(peaks["element"], peaks["index"])]
    return peaks.assign(name=names)


def utilisation_by_period(run: Run, row: Row) -> Floats:
    """Measure one row of `limit_peaks` in each period, in its worst scenario."""
    element = row["element"]
    key = _reading_key(element)
    no_buses = run.flows[0].readings["bus", "vm_pu"].iloc[:, :0]
    by_scenario = []
    for flows in run.flows:
        readings = {("bus", "vm_pu"): no_buses} | {key: flows.readings[key][[row["index"]]]}
        by_scenario.append(run.study.grid.limits.utilisation(readings)[element, row["limit"]].to_numpy(float)[:, 0])
    return np.fmax.reduce(by_scenario)


def _reading_key(element: str) -> tuple[str, str]:
    return (element, "vm_pu") if element == "bus" else (element, "loading_percent")


def _peaks_in_block(limits: GridLimits, periods: slice, readings: Readings) -> Iterator[pd.DataFrame]:
    unsolved = np.flatnonzero(readings["bus", "vm_pu"].isna().all(axis=1))
    if len(unsolved):
        row = {"element": "net", "index": 0, "limit": "power_flow", "bound": 0.0, "value": np.nan}
        yield pd.DataFrame([row | {"period": periods.start + unsolved[0], "utilisation": np.inf}])
    for (element, limit), table in limits.utilisation(readings).items():
        if table.empty:
            continue
        utilisation = np.nan_to_num(table.to_numpy(float))
        peak_rows = utilisation.argmax(axis=0)
        columns = np.arange(table.shape[1])
        bounds = getattr(limits, limit) if element == "bus" else limits.max_loading_percent[element]
        yield pd.DataFrame(
            {
                "element": element,
                "index": table.columns.to_numpy(),
                "limit": limit,
                "bound": bounds.reindex(table.columns).to_numpy(),
                "value": readings[_reading_key(element)].to_numpy(float)[peak_rows, columns],
                "period": periods.start + peak_rows,
                "utilisation": utilisation[peak_rows, columns],
            }
        )


def _given_name(study: Study, element: str, index: int) -> str:
    name = None if element == "net" else study.net[element]["name"].get(index)
    return "" if is_blank(name) else str(name)

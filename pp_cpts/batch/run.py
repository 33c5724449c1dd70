"""The user's entry to sweeps."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import loky
import pandas as pd
from tqdm import tqdm

from pp_cpts.batch.files import save_row, saved_paths, saved_row
from pp_cpts.batch.rows import Row, run_variant
from pp_cpts.batch.workers import on_executor, on_local_processes
from pp_cpts.core import checks
from pp_cpts.core.errors import warn
from pp_cpts.core.tasks import check_executor
from pp_cpts.io.study.settings import plain
from pp_cpts.io.tables.text import PathLike
from pp_cpts.market.contracts import is_sheet, tariff_in_words
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.simbench import with_used_series
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.simulate.results.rows import FIGURES
from pp_cpts.simulate.variants import OPTIONS, Variant, listed_variants


def run_sweep(
    net: Net,
    road: Road,
    variants: Sequence[Variant] | Mapping[str, Sequence[Any]],
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run many variants of a study, and return a row of settings and figures for each.

    A variant that fails is a row with its `error`, and the others go on. Net and road stay as they are.

    Parameters
    ----------
    variants
        A list of dicts, or a dict of lists that stands for all their combinations. Keys are options of
        `run_pricing_equilibrium`, settings of `set_demand` and of its choice, "ev_share", "name", "stations":
        {station: {column: value}}, and "wallboxes": {group: {setting: value}}.
    out
        A folder in which each finished variant is saved. A later call skips those, unless the study changed.
    workers
        Local processes; by default one per core. With 1, the variants run in this process.
    executor
        Any `concurrent.futures.Executor`, in place of local processes. For Dask, `client.get_executor()`.
    options
        Options of `run_pricing_equilibrium` that all variants share.
    """
    check_net(net)
    check_road(road)
    check_executor(executor)
    n_workers = loky.cpu_count() if workers is None else checks.whole_number(workers, "workers", 1)
    for name in options:
        checks.choice(name, "An option of run_sweep", OPTIONS)
    listed = listed_variants(variants, net)
    tasks = [{**options, **variant} for variant in listed]
    study = pickle.dumps((with_used_series(net), road))
    paths = [] if out is None else saved_paths(Path(out), net, road, tasks)
    rows = {number: row for number, path in enumerate(paths) if (row := saved_row(path))}
    waiting = {number: task for number, task in enumerate(tasks) if number not in rows}
    if executor is not None:
        finished = on_executor(executor, study, waiting)
    elif n_workers == 1 or len(waiting) < 2:
        finished = ((number, run_variant(study, task)) for number, task in waiting.items())
    else:
        finished = on_local_processes(n_workers, study, waiting)
    hidden = None if progress is None else not progress
    with contextlib.closing(finished):
        for number, row in tqdm(finished, "sweep", len(tasks), initial=len(rows), disable=hidden, leave=False):
            rows[number] = row
            if paths and not row["error"]:
                save_row(paths[number], row)
    table = _table(listed, [rows[number] for number in range(len(tasks))])
    if n_failed := int((table["error"] != "").sum()):
        warn(f"{n_failed} of {len(table)} variants failed. The column 'error' says why.")
    return table


def _table(variants: list[dict[str, Any]], rows: list[Row]) -> pd.DataFrame:
    def cells(name: str, value: Any) -> Row:
        if isinstance(value, dict):
            return {key: cell for part, inner in value.items() for key, cell in cells(f"{name}.{part}", inner).items()}
        return {
            name: "a table" if isinstance(value, pd.DataFrame) else str(value) if isinstance(value, list) else value
        }

    variants = [
        own | {"tariff": tariff_in_words(own["tariff"])} if is_sheet(own.get("tariff")) else own for own in variants
    ]
    settings = [
        {key: cell for name, value in plain(variant).items() for key, cell in cells(name, value).items()}
        for variant in variants
    ]
    figures, last = pd.DataFrame(rows), ["grid_holds", "converged", "messages", "error"]
    # Where every variant failed, the columns are there all the same.
    missing = [name for name in FIGURES if name not in figures] if (figures["error"] != "").all() else []
    figures = figures.reindex(columns=[*missing, *figures.columns.drop(last), *last])
    return pd.concat([pd.DataFrame(settings, figures.index), figures], axis=1).rename_axis("variant")

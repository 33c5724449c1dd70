"""The user's entry to sweeps."""

from __future__ import annotations

import hashlib
import json
import pickle
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import pp_cpts
from pp_cpts.batch.items import Failed, Row, SavedRows, run_items
from pp_cpts.batch.rows import failed_row, run_variant
from pp_cpts.core import checks
from pp_cpts.core.errors import collecting_warnings, warn
from pp_cpts.core.tasks import check_executor
from pp_cpts.io.study.codec import encode
from pp_cpts.io.study.settings import plain
from pp_cpts.io.study.writing import study_files
from pp_cpts.io.tables.text import PathLike
from pp_cpts.market.contracts import is_sheet, tariff_in_words
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.simbench import with_used_series
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.simulate.results.rows import FIGURES
from pp_cpts.simulate.study.variants import OPTIONS, Variant, listed_variants

_LAST_COLUMNS = ["grid_holds", "converged", "messages", "error"]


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
    for name in options:
        checks.choice(name, "An option of run_sweep", OPTIONS)
    listed = listed_variants(variants, net)
    outcomes = run_items(
        partial(run_variant, pickle.dumps((with_used_series(net), road))),
        {number: options | variant for number, variant in enumerate(listed)},
        saved=None if out is None else SavedRows(Path(out) / "variants", partial(_fingerprint, _digest(net, road))),
        workers=workers,
        executor=executor,
        progress=progress,
        title="sweep",
    )
    rows = [failed_row(outcome.error) if isinstance(outcome, Failed) else outcome for outcome in outcomes.values()]
    n_failed = sum(bool(row["error"]) for row in rows)
    if n_failed:
        warn(f"{n_failed} of {len(rows)} variants failed. The column 'error' says why.")
    return _table(listed, rows)


def _digest(net: Net, road: Road) -> bytes:
    """Digest the study's input. The results of a power flow on the net are no part of that."""
    inputs = with_used_series(net)
    for name in [name for name in inputs if name.startswith("res_") or name.endswith("converged")]:
        del inputs[name]
    with collecting_warnings():
        files = study_files(inputs, road, {})
    return hashlib.sha256(pp_cpts.__version__.encode() + b"".join(files.values())).digest()


def _fingerprint(study_digest: bytes, variant: Variant) -> bytes:
    return study_digest + json.dumps(encode(plain(dict(sorted(variant.items()))))).encode()


def _table(variants: list[dict[str, Any]], rows: list[Row]) -> pd.DataFrame:
    figures = pd.DataFrame(rows)
    # Where every variant failed, the columns are there all the same.
    have_all_failed = (figures["error"] != "").all()
    missing = [name for name in FIGURES if name not in figures] if have_all_failed else []
    figures = figures.reindex(columns=[*missing, *figures.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS])
    settings = pd.DataFrame([_setting_cells(variant) for variant in variants], figures.index)
    return pd.concat([settings, figures], axis=1).rename_axis("variant")


def _setting_cells(variant: dict[str, Any]) -> Row:
    if is_sheet(variant.get("tariff")):
        variant = variant | {"tariff": tariff_in_words(variant["tariff"])}
    return _flattened(plain(variant))


def _flattened(settings: dict[str, Any], prefix: str = "") -> Row:
    """Give each nested setting a cell under a dotted name, such as stations.mall.bus."""
    cells: Row = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            cells |= _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, pd.DataFrame):
            cells[prefix + name] = "a table"
        else:
            cells[prefix + name] = str(value) if isinstance(value, list) else value
    return cells

"""Running one task over many named items. Each gives a row, which is saved at once, so that a later call resumes."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import loky
from tqdm import tqdm

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import FORMAT_VERSION
from pp_cpts.core.errors import CptsError
from pp_cpts.core.tasks import Lost, each, open_executor
from pp_cpts.io.atomic import write_file
from pp_cpts.io.study.codec import decode, encode

Row = dict[str, Any]

_NAME_DIGITS = 24  # of a saved row's digest


class Failed(NamedTuple):
    """The stand-in for the row of an item whose task raised an error, or was lost."""

    error: str


class SavedRows(NamedTuple):
    """A folder with a file for each finished row, named after all that bears on it. A changed item finds none."""

    folder: Path
    fingerprint: Callable[[Any], bytes]  # of an item, what the task adds to it, and the version of pp_cpts

    def path(self, item: Any) -> Path:
        digest = hashlib.sha256(self.fingerprint(item)).hexdigest()
        return self.folder / f"{digest[:_NAME_DIGITS]}.json"


def run_items(
    task: Callable[[Any], Row],
    items: Mapping[Any, Any],
    *,
    saved: SavedRows | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    title: str = "",
) -> dict[Hashable, Row | Failed]:
    """Return `task(item)` by the items' names, in their order. One item's failure does not end the others.

    Parameters
    ----------
    task
        It is pickled for each item, so bind what all items share with `functools.partial`.
    saved
        Where rows are kept. Items whose row is there are skipped, and failures are tried again.
    workers, executor
        Local processes, by default one per core; or an executor in their place.
    """
    n_workers = loky.cpu_count() if workers is None else checks.whole_number(workers, "workers", 1)
    paths = {} if saved is None else {name: saved.path(item) for name, item in items.items()}
    rows: dict[Hashable, Row | Failed] = {}
    for name, path in paths.items():
        row = _load_row(path)
        if row is not None:
            rows[name] = row
    due = [name for name in items if name not in rows]
    budget = Budget()
    is_hidden = None if progress is None else not progress  # None leaves it to tqdm, which looks for a terminal
    with (
        open_executor(min(n_workers, len(due)), executor=executor) as opened,
        contextlib.closing(each(opened, _row_or_failure, ((task, items[name]) for name in due), budget)) as outcomes,
        tqdm(desc=title, total=len(items), initial=len(rows), disable=is_hidden, leave=False) as bar,
    ):
        for position, outcome in outcomes:
            name = due[position]
            rows[name] = Failed(f"It has no result, because {outcome.cause}.") if isinstance(outcome, Lost) else outcome
            if paths and isinstance(outcome, dict):
                _save_row(paths[name], outcome)
            bar.update()
    if budget.interrupted:  # Ctrl-C reached the executor's workers
        raise KeyboardInterrupt
    return {name: rows[name] for name in items}


def _row_or_failure(task: Callable[[Any], Row], item: Any) -> Row | Failed:
    try:
        return task(item)
    except CptsError as error:
        return Failed(str(error))
    except Exception as error:
        return Failed(f"{type(error).__name__}: {error}")


def _load_row(path: Path) -> Row | None:
    """Read a saved row, or return None if it is missing or damaged."""
    try:
        document = json.loads(path.read_bytes())
        checks.check_version(document["format_version"], str(path))
        return decode(document["row"])
    except (OSError, KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError):
        return None


def _save_row(path: Path, row: Row) -> None:
    write_file(path, json.dumps({"format_version": FORMAT_VERSION, "row": encode(row)}).encode())

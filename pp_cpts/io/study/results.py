"""Result folders: one JSON file that loads exactly, and the same figures as tables for people."""

from __future__ import annotations

import json
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import BadZipFile

import pandas as pd

from pp_cpts.core.checks import FORMAT_VERSION, check_version
from pp_cpts.core.clock.labels import with_times
from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.atomic import check_writable, finish_pending, write_folder
from pp_cpts.io.study.codec import decode, encode
from pp_cpts.io.study.folder import study_files
from pp_cpts.io.study.migrations import migrated, migrated_days
from pp_cpts.io.study.timeseries_files import ARRAYS_FILE, read_timeseries, timeseries_files
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_text
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.rows import check_result
from pp_cpts.simulate.results.timeseries import TimeseriesResult

RESULT_FILE, SUMMARY_FILE, REPORT_FILE, INPUT_FOLDER = "result.json", "summary.txt", "report.html", "input"
_GRID_TABLES = (
    "vm_pu",
    "dlmp",
    "line_loading_percent",
    "trafo_loading_percent",
    "trafo3w_loading_percent",
    "import_mw",
    "dispatch",
    "tap_pos",
    "trafo3w_tap_pos",
)
_OWN_TABLES = (
    "tariff",
    "price",
    "load_mw",
    "operator_profit",
    "regret",
    "figures",
    "history",
    "scenarios",
    "violations",
)
_OCCASIONAL_TABLES = ("cycle", "cycle_violations", "battery_mwh", "bills", "wallbox_mw", "wallboxes")
_TABLES = (*_OWN_TABLES, *_OCCASIONAL_TABLES, "draw_mw", "station_totals", "link_flows", *_GRID_TABLES)


def save_result(
    folder: PathLike, result: PricingResult | TimeseriesResult, net: Net | None = None, road: Road | None = None
) -> None:
    """Write a result with its settings, seed and versions. An earlier result there is replaced; other files stay.

    With `net` and `road`, the study is saved too, in the subfolder "input", so that `pp-cpts report` and
    `pp-cpts run` work from the folder alone. A time series always saves the study that it ran.
    """
    folder = Path(folder)
    if isinstance(result, TimeseriesResult):
        files, inputs, content = timeseries_files(result)
    else:
        check_result(result, "result")
        tables = {name: with_times(table, result.time) for name, table in _tables(result).items()}
        files, content = {f"{name}.csv": frame_bytes(table, ".csv") for name, table in tables.items()}, encode(result)
        inputs = {} if net is None and road is None else study_files(net, road, result.settings)
    files |= {SUMMARY_FILE: (result.summary() + "\n").encode()}
    files |= {f"{INPUT_FOLDER}/{name}": own for name, own in inputs.items()}
    document = {"format_version": FORMAT_VERSION, "files": sorted(files), "result": content}
    files[RESULT_FILE] = json.dumps(document, allow_nan=False).encode()
    write_folder(folder, files, _owned(folder))


def check_result_folder(folder: Path) -> None:
    """Refuse, before a long run, a folder in which its result could not be saved."""
    names = [RESULT_FILE, SUMMARY_FILE, REPORT_FILE, ARRAYS_FILE, *(f"{name}.csv" for name in (*_TABLES, "days"))]
    inputs = folder / INPUT_FOLDER
    names += [INPUT_FOLDER] if inputs.is_file() else [f"{INPUT_FOLDER}/study.toml", f"{INPUT_FOLDER}/net.json"]
    names += [f"{INPUT_FOLDER}/{name}.csv" for name in ("links", "nodes", "trips", "stations", "profiles")]
    check_writable(folder, names, _owned(folder))


@explaining_memory_errors(FILE_TOO_LARGE)
def load_result(folder: PathLike) -> Any:
    """Read a result that `save_result` or `pp-cpts run` wrote. It has every table, but no elasticities."""
    document = _document(Path(folder))
    try:
        if ARRAYS_FILE in document["files"]:
            days = read_timeseries(Path(folder), Path(folder) / INPUT_FOLDER, document["result"])
            return migrated_days(days, document["format_version"])
        return migrated(decode(document["result"]), document["format_version"])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OSError, EOFError, BadZipFile) as error:
        raise InputError(f"{Path(folder) / RESULT_FILE} is damaged ({error!r}). Run the study again.") from error


def _document(folder: Path) -> dict[str, Any]:
    finish_pending(folder)
    path = folder / RESULT_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no {RESULT_FILE}. Give the folder that `pp-cpts run --out` wrote.")
    try:
        document = json.loads(read_text(path))
        version, _, _ = document["format_version"], document["files"], document["result"]
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is no result of pp_cpts. Run the study into another folder."
        ) from error
    check_version(version, str(path))
    return document


def _owned(folder: Path) -> list[str]:
    """The files of an earlier result."""
    finish_pending(folder)
    if not (folder / RESULT_FILE).is_file():
        return []
    names = [name for name in _document(folder)["files"] if isinstance(name, str)]
    # Whatever the file lists, nothing outside the folder is ours to remove.
    owned = [name for name in names if PurePosixPath(name).parts[:-1] in ((), (INPUT_FOLDER,)) and "\\" not in name]
    return [RESULT_FILE, *owned, *([REPORT_FILE] if is_report(folder / REPORT_FILE) else [])]


def is_report(path: Path) -> bool:
    return path.is_file() and b'<meta name="generator" content="pp_cpts' in path.read_bytes()[:1000]


def _tables(result: PricingResult) -> dict[str, pd.DataFrame]:
    def flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
        if any(table is figures for figures in (result.figures, result.cycle)):
            table = table.rename_axis("figure")
        return (
            table.to_frame().reset_index()
            if isinstance(table, pd.Series)
            else table.reset_index(drop=table.index.name is None, allow_duplicates=True)
        )

    tables = {name: flat(getattr(result, name)) for name in _OWN_TABLES}
    tables |= {
        name: flat(table) for name in _OCCASIONAL_TABLES if (table := getattr(result, name)) is not None and table.size
    }
    if not result.draw_mw.equals(result.load_mw):
        tables["draw_mw"] = flat(result.draw_mw)
    tables |= {"station_totals": flat(result.stations), "link_flows": result.traffic.links}
    for name in _GRID_TABLES:
        parts = {scenario: flat(getattr(grid, name)) for scenario, grid in result.grids.items()}
        if getattr(result.grid, name).size:
            tables[name] = (
                pd.concat(parts, names=["scenario"]).reset_index(0)
                if len(parts) > 1
                else flat(getattr(result.grid, name))
            )
    return tables

"""A comparison's settings in a study, and its tables for people."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import tomli_w

from pp_cpts.core.errors import InputError
from pp_cpts.io.atomic import check_writable, write_folder
from pp_cpts.io.study.net_json import net_bytes, read_net
from pp_cpts.io.study.profile_tables import SeriesFiles
from pp_cpts.io.study.results import REPORT_FILE
from pp_cpts.io.study.settings import Settings, field_names, plain
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sheets import Dialect, frame_bytes
from pp_cpts.planning.costs import Costs
from pp_cpts.planning.result import Comparison

_SETTINGS = ("start", "end", "period_h", "remedies", "own", "tolerance_h_per_year", "sensitivity", "runs")
_MARK_FILE, _MARK = "decision.txt", b"pp_cpts: a comparison of remedies\n\n"
_FILES = (
    _MARK_FILE,
    "remedies.csv",
    "who_pays.csv",
    "sensitivity.csv",
    "measures.csv",
    "time_of_use.toml",
    "reinforced_net.json",
)


def comparison_settings(path: Path) -> dict[str, Any]:
    """The sections [costs] and [compare] of a study's file, as arguments of `compare_remedies`."""
    settings, files = Settings(path), SeriesFiles(path.parent, Dialect(), None, None)
    costs = settings.section(settings.values.get("costs", {}), "costs", field_names(Costs))
    arguments = settings.section(settings.values.get("compare", {}), "compare", _SETTINGS)
    try:
        arguments["costs"] = Costs(**costs)
    except InputError as error:
        raise settings.located(error, costs) from None
    own = arguments.pop("own", {})
    if not isinstance(own, dict) or not all(isinstance(variant, dict) for variant in own.values()):
        raise InputError(f"{settings.where('own')}: each remedy of your own starts with [compare.own.NAME].")
    own = {name: with_sheets(files.within(variant), settings) for name, variant in own.items()}
    for variant in (variant for variant in own.values() if "net" in variant):
        variant["net"] = read_net(files.inside(variant["net"]))
    names = arguments.get("remedies")
    return arguments | {"remedies": own if names is None else [*(names if isinstance(names, list) else [names]), own]}


def _owned(folder: Path) -> list[str]:
    is_ours = (folder / _MARK_FILE).is_file() and (folder / _MARK_FILE).read_bytes().startswith(_MARK)
    return [*_FILES, REPORT_FILE] if is_ours else []


def check_comparison_folder(folder: Path) -> None:
    check_writable(folder, [*_FILES, REPORT_FILE], _owned(folder))


def save_comparison(folder: Path, comparison: Comparison) -> None:
    """It replaces an earlier one there, and other files stay."""
    tables = {"remedies": comparison.table, "who_pays": comparison.who_pays, "sensitivity": comparison.sensitivity}
    files = {f"{name}.csv": frame_bytes(table.reset_index(), ".csv") for name, table in tables.items()}
    files[_MARK_FILE] = _MARK + "\n".join([comparison.summary(), "", *comparison.assumptions, ""]).encode()
    if (plan := comparison.details.get("reinforcement")) is not None and len(plan.measures):
        files |= {"measures.csv": frame_bytes(plan.measures, ".csv"), "reinforced_net.json": net_bytes(plan.net)}
    if "time_of_use" in comparison.details:
        files["time_of_use.toml"] = tomli_w.dumps(plain(comparison.details["time_of_use"])).encode()
    write_folder(folder, files, [name for name in _owned(folder) if (folder / name).exists()])

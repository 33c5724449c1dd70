"""A comparison's settings in a study, and its files for people."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import tomli_w

from pp_cpts.core.errors import InputError
from pp_cpts.io.study.folder import read_other_net
from pp_cpts.io.study.net_json import net_bytes
from pp_cpts.io.study.series_files import SeriesFiles
from pp_cpts.io.study.settings import Settings, field_names, plain
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.planning.comparison.result import Comparison
from pp_cpts.planning.costs import Costs

_SETTINGS = ("start", "end", "period_h", "remedies", "own", "tolerance_h_per_year", "sensitivity", "runs")
_DECISION_FILE = "decision.txt"
_DECISION_TITLE = b"pp_cpts: a comparison of remedies\n\n"

# Every file that a comparison may write for people.
COMPARISON_FILES = (
    *(_DECISION_FILE, "remedies.csv", "who_pays.csv", "sensitivity.csv"),
    *("measures.csv", "time_of_use.toml", "reinforced_net.json"),
)


def comparison_settings(path: Path) -> dict[str, Any]:
    """Read the sections [costs] and [compare] of a study's file, as arguments of `compare_remedies`."""
    settings = Settings(path)
    costs = settings.section(settings.values.get("costs", {}), "costs", field_names(Costs))
    arguments = settings.section(settings.values.get("compare", {}), "compare", _SETTINGS)
    try:
        arguments["costs"] = Costs(**costs)
    except InputError as error:
        raise settings.located(error, costs) from None
    users_remedies = _read_users_remedies(arguments.pop("own", {}), settings)
    names = arguments.get("remedies")
    if names is None:
        return arguments | {"remedies": users_remedies}
    names = names if isinstance(names, list) else [names]
    return arguments | {"remedies": [*names, users_remedies]}


def _read_users_remedies(sections: Any, settings: Settings) -> dict[str, dict[str, Any]]:
    """Read the variants under [compare.own], with the series, sheets and nets that they name."""
    if not isinstance(sections, dict) or not all(isinstance(section, dict) for section in sections.values()):
        raise InputError(f"{settings.where('own')}: each remedy of your own starts with [compare.own.NAME].")
    files = SeriesFiles(settings.path.parent)
    variants = {name: with_sheets(files.within(section), settings) for name, section in sections.items()}
    for variant in variants.values():
        if "net" in variant:
            variant["net"] = read_other_net(files.folder, files.inside(variant["net"]))
    return variants


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    tables = {"remedies": comparison.table, "who_pays": comparison.who_pays, "sensitivity": comparison.sensitivity}
    files = {f"{name}.csv": frame_bytes(table.reset_index(), ".csv") for name, table in tables.items()}
    files[_DECISION_FILE] = (
        _DECISION_TITLE + "\n".join([comparison.summary(), "", *comparison.assumptions, ""]).encode()
    )
    plan = comparison.details.get("reinforcement")
    if plan is not None and len(plan.measures):
        files["measures.csv"] = frame_bytes(plan.measures, ".csv")
        files["reinforced_net.json"] = net_bytes(plan.net)
    sheet = comparison.details.get("time_of_use")
    if sheet is not None:
        files["time_of_use.toml"] = tomli_w.dumps(plain(sheet)).encode()
    return files


def holds_comparison_files(folder: Path) -> bool:
    """Tell a comparison's folder by its text. Up to format 6 it had no result.json."""
    path = folder / _DECISION_FILE
    return path.is_file() and path.read_bytes().startswith(_DECISION_TITLE)

"""The files that people see of a batch: a sweep's list of variants, and the table of rows."""

from __future__ import annotations

import codecs
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import FORMAT_VERSION
from pp_cpts.core.errors import InputError
from pp_cpts.io.outputs import Output
from pp_cpts.io.study.settings import Settings
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.simulate.study.variants import VARIANT_KEYS, combinations


def read_variants(path: Path) -> list[dict[str, Any]]:
    """Read each [[variant]] of a TOML file, with every combination of the lists under [combine]."""
    settings = Settings(path)
    homes = dict.fromkeys(VARIANT_KEYS, "combine")
    sections = settings.section(settings.values, "", ["format_version", "combine", "variant"], homes)
    checks.check_version(sections.pop("format_version", FORMAT_VERSION), str(path))
    if not any(sections.values()) or not isinstance(sections.get("variant", []), list):
        raise InputError(f"{path} needs a section [combine] with lists of values, or sections [[variant]].")
    combined = combinations(settings.section(sections.get("combine", {}), "combine", VARIANT_KEYS))
    bases = [settings.section(variant, "variant", VARIANT_KEYS) for variant in sections.get("variant", [{}])]
    return [with_sheets(settings.with_objects(base | changes), settings) for base in bases for changes in combined]


def check_table_folder(folder: Path, kind: str) -> None:
    """Refuse, before a batch runs, a folder in which a foreign file has the name of its table."""
    _earlier_table(folder, kind).check([f"{kind}.csv"])


def write_table(folder: Path, kind: str, table: pd.DataFrame) -> Path:
    """Write a batch's table under the name of its kind, such as sweep.csv, or beside one that the user changed."""
    name = f"{kind}.csv"
    places = _earlier_table(folder, kind).save({name: frame_bytes(table.reset_index(), name)})
    return folder / places[name]


def _earlier_table(folder: Path, kind: str) -> Output:
    output = Output(folder, kind)
    # Up to format 6 no record was kept, and a sweep's table is known by its first heading.
    path = folder / f"{kind}.csv"
    if kind == "sweep" and path.is_file() and path.read_bytes().removeprefix(codecs.BOM_UTF8).startswith(b"variant"):
        output.digests.setdefault(path.name, None)
    return output

"""A sweep's files: the list of variants, each finished one, and the table."""

from __future__ import annotations

import codecs
import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd

import pp_cpts
from pp_cpts.batch.rows import Row
from pp_cpts.core import checks
from pp_cpts.core.checks import FORMAT_VERSION
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.io.atomic import check_writable, write_file
from pp_cpts.io.study.codec import decode, encode
from pp_cpts.io.study.folder import study_files
from pp_cpts.io.study.settings import Settings, plain
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.simbench import with_used_series
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.variants import VARIANT_KEYS, combinations


def read_variants(path: Path) -> list[dict[str, Any]]:
    """Each [[variant]] of a TOML file, with every combination of the lists under [combine]."""
    settings = Settings(path)
    sections = settings.section(
        settings.values, "", ["format_version", "combine", "variant"], dict.fromkeys(VARIANT_KEYS, "combine")
    )
    checks.check_version(sections.pop("format_version", FORMAT_VERSION), str(path))
    if not any(sections.values()) or not isinstance(sections.get("variant", []), list):
        raise InputError(f"{path} needs a section [combine] with lists of values, or sections [[variant]].")
    combined = combinations(settings.section(sections.get("combine", {}), "combine", VARIANT_KEYS))
    bases = [settings.section(variant, "variant", VARIANT_KEYS) for variant in sections.get("variant", [{}])]
    return [with_sheets(settings.with_objects(base | changes), settings) for base in bases for changes in combined]


def saved_paths(out: Path, net: Net, road: Road, tasks: list[dict[str, Any]]) -> list[Path]:
    """A file per variant, named after all that bears on its result."""
    inputs = with_used_series(net)
    for name in [name for name in inputs if name.startswith("res_") or name.endswith("converged")]:
        del inputs[name]
    with collecting_warnings():
        study = hashlib.sha256(pp_cpts.__version__.encode() + b"".join(study_files(inputs, road, {}).values())).digest()
    names = (
        hashlib.sha256(study + json.dumps(encode(plain(dict(sorted(task.items()))))).encode()).hexdigest()
        for task in tasks
    )
    return [out / "variants" / f"{name[:24]}.json" for name in names]


def saved_row(path: Path) -> Row | None:
    try:
        document = json.loads(path.read_bytes())
        checks.check_version(document["format_version"], str(path))
        return decode(document["row"])
    except (OSError, KeyError, TypeError, json.JSONDecodeError):
        return None


def save_row(path: Path, row: Row) -> None:
    write_file(path, json.dumps({"format_version": FORMAT_VERSION, "row": encode(row)}).encode())


def sweep_table_path(out: Path) -> Path:
    """Where the table goes. A file there that no sweep wrote is refused."""
    path = out / "sweep.csv"
    is_ours = path.is_file() and path.read_bytes().removeprefix(codecs.BOM_UTF8).startswith(b"variant")
    check_writable(out, [path.name], [path.name] if is_ours else [])
    return path


def write_sweep_table(path: Path, table: pd.DataFrame) -> None:
    write_file(path, frame_bytes(table.reset_index(), path.name))

"""Find a record of the Utility Rate Database in a file, and read its fields.

The API, its older versions and the bulk download spell a record in different ways. All become that of today's API.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Ints, listed
from pp_cpts.core.errors import InputError
from pp_cpts.io.tables.text import read_text

Record = dict[str, Any]

_OTHER_NAMES = {
    "ratename": "name",
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "demandreactpwrcharge": "demandreactivepowercharge",
    "_id": "label",
}
_FLATTENED = re.compile(r"(\w+structure)/period(\d{1,2})/tier(\d{1,2})(rate|adj|max|unit|sell)")
_NUMBER = re.compile(r"-?\d+(\.\d*)?")


def read_record(path: Path, label: str | None) -> Record:
    """Read the file's only record, or the one with this label."""
    try:
        document = json.loads(read_text(path), object_hook=_unwrapped)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is no JSON ({error}). Download the record again, as JSON.") from None
    items = document.get("items", [document]) if isinstance(document, dict) else document
    if not isinstance(items, list) or not items or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{path} holds no record of the Utility Rate Database. Download one, as JSON.")
    records = [_with_current_names(item) for item in items]
    chosen = [record for record in records if label is None or record.get("label") == label]
    if len(chosen) != 1:
        known = listed(f"{record.get('label')} ({record.get('name')})" for record in records)
        raise InputError(f"{path} holds the records {known}. Choose one with label=.")
    return chosen[0]


def is_set(value: Any) -> bool:
    """Tell whether a field holds anything other than zeros, units and limits."""
    if isinstance(value, dict):
        return any(is_set(part) for name, part in value.items() if name not in ("unit", "max"))
    if isinstance(value, list):
        return any(is_set(part) for part in value)
    return value not in (None, 0, "", "0")


def read_number(value: Any, what: str) -> float:
    """Read a number, which may be written as text. A missing one is 0."""
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        return float(value)
    return checks.number(value or 0, what)


def read_periods(value: Any, name: str, shape: tuple[int, ...]) -> Ints:
    """Read a schedule, which holds the number of a rate period for each month, or each month and hour."""
    try:
        table = np.array(json.loads(value) if isinstance(value, str) else value, float)
    except (ValueError, TypeError):
        table = np.zeros(0)
    if table.shape != shape or not ((table >= 0) & (table % 1 == 0)).all():
        raise InputError(f"{name} must hold a period for each month{' and hour' if shape[1:] else ''}. Correct it.")
    return table.astype(int)


def tiers_of(record: Record, structure: str, period: int) -> list[Record]:
    """Return the tiers of one rate period of a structure, such as "energyratestructure"."""
    periods = record[structure]
    tiers = periods[period] if isinstance(periods, list) and period < len(periods) else None
    if isinstance(tiers, dict):  # the bulk download puts them under a name such as "energyRateTiers"
        tiers = next((value for key, value in tiers.items() if key.lower().endswith("tiers")), None)
    if not isinstance(tiers, list) or not tiers or not all(isinstance(tier, dict) for tier in tiers):
        raise InputError(f"the schedule uses period {period}, for which {structure} has no tiers. Add them.")
    return tiers


def read_date(value: Any) -> pd.Timestamp | None:
    """Read seconds since 1970, or a date in text. Return None for anything else."""
    is_seconds = checks.is_number(value) or (isinstance(value, str) and _NUMBER.fullmatch(value.strip()))
    try:
        date = pd.Timestamp(float(value), unit="s") if is_seconds else pd.Timestamp(value).tz_localize(None)
        return None if pd.isna(date) else pd.Timestamp(date.date())
    except (ValueError, TypeError, OverflowError, NotImplementedError):
        return None


def _unwrapped(value: Record) -> Any:
    """Take a value out of the wrapper that the bulk download puts around it, as in {"$numberInt": "3"}."""
    if len(value) != 1:
        return value
    ((name, content),) = value.items()
    if name.startswith("$number"):
        return float(content)
    if name == "$date" and checks.is_number(content):
        return content / 1000  # from milliseconds
    return content if name in ("$oid", "$date") else value


def _with_current_names(item: Record) -> Record:
    """Rename the fields that are not empty, and nest those that are flattened as "x_structure/period0/tier1rate"."""
    record: Record = {}
    for given_name, value in item.items():
        if value is None or value == "":
            continue
        name = re.sub("sched$", "schedule", given_name.lower().replace("strux", "structure"))
        flattened = _FLATTENED.fullmatch(name)
        if flattened is None:
            record[_OTHER_NAMES.get(name, name)] = value
            continue
        structure, period, tier, part = flattened.groups()
        periods = record.setdefault(structure, [])
        periods += [[] for _ in range(int(period) + 1 - len(periods))]
        tiers = periods[int(period)]
        tiers += [{} for _ in range(int(tier) + 1 - len(tiers))]
        tiers[int(tier)][part] = value
    return record

"""Records of OpenEI's US Utility Rate Database, whose rates are per kWh and kW."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_text
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge, time_of_day
from pp_cpts.model.tariffs.sheet import Tariff

Record = dict[str, Any]

_MONTH_DAYS = 365 / 12  # as in NREL's System Advisor Model
_PER_MONTH = {"$/month": 1, "$/day": _MONTH_DAYS, "$/year": 1 / 12}
_TIER_UNITS = {"kwh": "mwh", "kwh daily": "mwh_per_day", "kwh/kw": "mwh_per_mw", "kwh/kw daily": "mwh_per_mw_and_day"}
_KW_PER_UNIT = {"kw": 1, "kva": 1, "hp": 0.7457}
_OTHER_NAMES = {
    "ratename": "name",
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "demandreactpwrcharge": "demandreactivepowercharge",
    "_id": "label",
}
_NOT_APPLIED = (
    "demandratchetpercentage",
    "lookbackpercent",
    "coincidentratestructure",
    "demandreactivepowercharge",
    "fueladjustmentsmonthly",
)
_FREE_TEXT = ("energyattrs", "demandattrs", "fixedattrs", "energykeyvals", "demandkeyvals", "fixedkeyvals")
_FLATTENED = re.compile(r"(\w+structure)/period(\d{1,2})/tier(\d{1,2})(rate|adj|max|unit|sell)")


@explaining_memory_errors(FILE_TOO_LARGE)
def read_urdb(path: PathLike, label: str | None = None) -> Tariff:
    """A tariff from a JSON file of the US Utility Rate Database. A warning names each field that is not applied.

    Parameters
    ----------
    label
        Which record, where the file holds several.
    """
    path = Path(path)
    record = _record(path, label)
    left_out = [name for name in (*_NOT_APPLIED, *_FREE_TEXT) if _is_set(record.get(name))]
    try:
        energy, demand = list(_energy_charges(record, left_out)), list(_demand_charges(record, left_out))
        fees = _fees(record)
        if not (energy or demand or any(fees.values())):
            raise InputError("it holds no rates. Download the record with detail=full.")
        sheet = Tariff(energy, demand, name=record.get("name", ""), **fees)
    except InputError as error:
        raise InputError(*(f"{path}: {fault}" for fault in error.faults)) from None
    if left_out:
        warn(f"{path}: these fields can change a bill, and are not applied: {', '.join(dict.fromkeys(left_out))}.")
    return sheet


def _record(path: Path, label: str | None) -> Record:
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


def _unwrapped(value: Record) -> Any:
    """The whole database comes with its numbers and labels wrapped, as in {"$numberInt": "3"}."""
    name = next(iter(value), "") if len(value) == 1 else ""
    return float(value[name]) if name.startswith("$number") else value[name] if name == "$oid" else value


def _with_current_names(item: Record) -> Record:
    record: Record = {}
    for name, value in item.items():
        name = re.sub("sched$", "schedule", name.lower().replace("strux", "structure"))
        if value is None or value == "":
            continue
        if found := _FLATTENED.fullmatch(name):
            periods = record.setdefault(found[1], [])
            periods += [[] for _ in range(int(found[2]) + 1 - len(periods))]
            tiers = periods[int(found[2])]
            tiers += [{} for _ in range(int(found[3]) + 1 - len(tiers))]
            tiers[int(found[3])][found[4]] = value
        else:
            record[_OTHER_NAMES.get(name, name)] = value
    return record


def _is_set(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_is_set(part) for name, part in value.items() if name not in ("unit", "max"))
    return any(map(_is_set, value)) if isinstance(value, list) else value not in (None, 0, "", "0")


def _number(value: Any, what: str) -> float:
    is_numeric_text = isinstance(value, str) and re.fullmatch(r"-?\d+(\.\d*)?", value.strip())
    return checks.number(float(value) if is_numeric_text else value or 0, what)


def _tiers(record: Record, name: str, period: int) -> list[Record]:
    periods = record[name]
    tiers = periods[period] if isinstance(periods, list) and period < len(periods) else None
    if isinstance(tiers, dict):
        tiers = next((own for key, own in tiers.items() if key.lower().endswith("tiers")), None)
    if not isinstance(tiers, list) or not tiers or not all(isinstance(tier, dict) for tier in tiers):
        raise InputError(f"the schedule uses period {period}, for which {name} has no tiers. Add them.")
    return tiers


def _rates(tiers: list[Record], name: str, per_unit: float, limit_per_unit: float) -> tuple[float, list[Any]]:
    """The first rate, and pairs of a limit and the rate above it. The last tier has no end."""
    rates = [per_unit * sum(_number(tier.get(part), f"{name}: {part}") for part in ("rate", "adj")) for tier in tiers]
    if not all(tier.get("max") for tier in tiers[:-1]):
        raise InputError(f"{name} has a tier without a max before its last one. Give it its limit.")
    return rates[0], list(
        zip((limit_per_unit * _number(tier["max"], f"{name}: max") for tier in tiers[:-1]), rates[1:])
    )


def _table(record: Record, name: str, shape: tuple[int, ...]) -> np.ndarray:
    value = record.get(name)
    try:
        table = np.array(json.loads(value) if isinstance(value, str) else value, float)
    except (ValueError, TypeError):
        table = np.zeros(0)
    if table.shape != shape or not ((table >= 0) & (table % 1 == 0)).all():
        raise InputError(f"{name} must hold a period for each month{' and hour' if shape[1:] else ''}. Correct it.")
    return table.astype(int)


def _schedules(record: Record, kind: str) -> Iterator[tuple[int, Record]]:
    """Each period with its hours, and the months that share those."""
    if not record.get(f"{kind}ratestructure"):
        return
    table = np.stack([_table(record, f"{kind}{days}schedule", (12, 24)) for days in ("weekday", "weekend")], axis=1)
    for period in np.unique(table).tolist():
        patterns, of_month = np.unique((table == period).reshape(12, 48), axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns.reshape(-1, 2, 24)):
            hours = {days: _windows(own) for days, own in zip(("weekdays", "weekends"), pattern) if own.any()}
            if hours:
                yield period, {"hours": hours, "months": np.flatnonzero(of_month == number) + 1}


def _windows(is_in: np.ndarray) -> list[list[str]]:
    edges = np.flatnonzero(np.diff(is_in.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return [[time_of_day(60 * hour) for hour in window] for window in edges.tolist()]


def _energy_charges(record: Record, left_out: list[str]) -> Iterator[EnergyCharge]:
    for period, when in _schedules(record, "energy"):
        tiers = _tiers(record, "energyratestructure", period)
        units = {str(tier.get("unit") or "kWh").lower() for tier in tiers[:-1]} or {"kwh"}
        if len(units) > 1 or not units <= _TIER_UNITS.keys():
            left_out.append(f"the later tiers of energyratestructure, whose unit is {' and '.join(sorted(units))}")
            tiers, units = tiers[:1], {"kwh"}
        unit = _TIER_UNITS[units.pop()]
        rate, later = _rates(tiers, "energyratestructure", 1000, 1 if "per_mw" in unit else 1e-3)
        yield EnergyCharge(rate, tiers=later, tier_unit=unit, **when)


def _demand_charges(record: Record, left_out: list[str]) -> Iterator[DemandCharge]:
    parts = [("demandratestructure", "demandrateunit", *own) for own in _schedules(record, "demand")]
    if record.get("flatdemandstructure"):
        by_month = {f"flatdemandmonth{month}": record.get(f"flatdemandmonth{month}", 0) for month in range(1, 13)}
        is_clear = len(record["flatdemandstructure"]) == 1 or by_month.keys() & record.keys()
        periods = _table(
            {"flatdemandmonths": list(by_month.values()) if is_clear else None} | record, "flatdemandmonths", (12,)
        )
        for period in np.unique(periods).tolist():
            parts.append(
                ("flatdemandstructure", "flatdemandunit", period, {"months": np.flatnonzero(periods == period) + 1})
            )
    for name, unit_name, period, when in parts:
        unit, _, daily = str(record.get(unit_name, "kW")).lower().partition(" ")
        kw = _KW_PER_UNIT[checks.choice(unit, unit_name, list(_KW_PER_UNIT))]
        rate, later = _rates(_tiers(record, name, period), name, 1000 / kw * (_MONTH_DAYS if daily else 1), kw / 1000)
        if rate or later:
            if unit == "kva":
                left_out.append(f"{unit_name} (kVA are billed as kW)")
            window_min = _number(record.get("demandwindow"), "demandwindow") or 15
            yield DemandCharge(rate, tiers=later, window_min=round(window_min), **when)


def _fees(record: Record) -> Record:
    def charge(name: str, older: str, units: str) -> tuple[float, str]:
        if name not in record:
            return _number(record.get(older), older), "$/month"
        return _number(record[name], name), checks.choice(record.get(units, "$/month"), units, list(_PER_MONTH))

    fixed, fixed_unit = charge("fixedchargefirstmeter", "fixedmonthlycharge", "fixedchargeunits")
    least, unit = charge("mincharge", "minmonthlycharge", "minchargeunits")
    return {
        "fixed_per_month": fixed * _PER_MONTH[fixed_unit],
        "minimum_per_month": 0 if unit == "$/year" else least * _PER_MONTH[unit],
        "minimum_per_year": least if unit == "$/year" else _number(record.get("annualmincharge"), "annualmincharge"),
    }

"""Turn a record of the Utility Rate Database into a Tariff, read as NREL's System Advisor Model (PySAM) reads it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Ints
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.io.urdb.record import Record, is_set, read_date, read_number, read_periods, read_record, tiers_of
from pp_cpts.io.urdb.tiers import demand_rates, energy_rates
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.hours import time_of_day
from pp_cpts.model.tariffs.sheet import Tariff, rebuilt

_MONTH_DAYS = 365 / 12  # as in PySAM
_TIMES_A_MONTH = {"$/month": 1, "$/day": _MONTH_DAYS, "$/year": 1 / 12}
_KW_PER_UNIT = {"kw": 1, "kva": 1, "hp": 0.7457}
_UNIT_FIELDS = {"demandratestructure": "demandrateunit", "flatdemandstructure": "flatdemandunit"}
_NOT_APPLIED = (
    "demandratchetpercentage",
    "lookbackpercent",
    "coincidentratestructure",
    "demandreactivepowercharge",
    "fueladjustmentsmonthly",
)
_FREE_TEXT = ("energyattrs", "demandattrs", "fixedattrs", "energykeyvals", "demandkeyvals", "fixedkeyvals")
_RUNNING_TIER_RULES = ("Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All")


@explaining_memory_errors(FILE_TOO_LARGE)
def read_urdb(path: PathLike, label: str | None = None) -> Tariff:
    """Read a tariff from a JSON file of the US Utility Rate Database.

    A warning names each field that is not applied, and tells if the record has expired.

    Parameters
    ----------
    label
        Which record, where the file holds several.
    """
    path = Path(path)
    reader = _Reader(read_record(path, label))
    try:
        sheet = reader.sheet()
    except InputError as error:
        raise InputError(*(f"{path}: {fault}" for fault in error.faults)) from None
    if reader.left_out:
        names = ", ".join(dict.fromkeys(reader.left_out))
        warn(f"{path}: these fields can change a bill, and are not applied: {names}.")
    for note in dict.fromkeys(reader.notes):
        warn(f"{path}: {note}")
    return sheet


class _Reader:
    """Reads one record, and gathers the fields that it leaves out and other notes for the user."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.left_out = [name for name in (*_NOT_APPLIED, *_FREE_TEXT) if is_set(record.get(name))]
        self.notes: list[str] = []

    def sheet(self) -> Tariff:
        self._note_expiry()
        energy = self._energy_charges()
        demand = list(self._demand_charges())
        fees = self._fees()
        if not (energy or demand or any(fees.values())):
            raise InputError("it holds no rates. Download the record with detail=full.")
        # The units are known here, so the doubts about a sheet that is written by hand would be false alarms.
        return rebuilt({"energy": energy, "demand": demand, "name": self._record.get("name", ""), **fees})

    def _note_expiry(self) -> None:
        given = self._record.get("enddate")
        if not is_set(given):
            return
        end = read_date(given)
        if end is None:
            self.notes.append(f"Its enddate, {given!r}, is no date. Check whether the record is still in force.")
        elif end < pd.Timestamp.today().normalize():
            self.notes.append(
                f"The record expired on {end:%Y-%m-%d}. For later bills, take the one that supersedes it."
            )

    def _energy_charges(self) -> list[EnergyCharge]:
        charges = []
        for period, when in self._scheduled("energy"):
            rates = energy_rates(tiers_of(self._record, "energyratestructure", period), self.notes)
            charges.append(EnergyCharge(**rates, **when))
        has_tiers_by_hour = any(charge.tiers and not charge.in_week.all() for charge in charges)
        if has_tiers_by_hour and self._record.get("dgrules") in _RUNNING_TIER_RULES:
            self.left_out.append("dgrules (the hours of a month share its tiers, where PySAM fills them in turn)")
        return charges

    def _demand_charges(self) -> Iterator[DemandCharge]:
        by_structure = {"demandratestructure": self._scheduled("demand"), "flatdemandstructure": self._flat_demand()}
        for structure, periods in by_structure.items():
            for period, when in periods:
                tiers = tiers_of(self._record, structure, period)
                unit_field = _UNIT_FIELDS[structure]
                given_unit = self._record.get(unit_field) or tiers[0].get("unit") or "kW"
                unit, _, daily = str(given_unit).lower().partition(" ")
                kw_per_unit = _KW_PER_UNIT[checks.choice(unit, unit_field, list(_KW_PER_UNIT))]
                rates = demand_rates(tiers, structure, kw_per_unit, _MONTH_DAYS if daily else 1, self.notes)
                if not (rates["per_mw"] or rates["tiers"]):
                    continue
                if unit == "kva":
                    self.left_out.append(f"{unit_field} (kVA are billed as kW)")
                window_min = read_number(self._record.get("demandwindow"), "demandwindow") or DemandCharge.window_min
                yield DemandCharge(**rates, **when, window_min=round(window_min))

    def _scheduled(self, kind: str) -> Iterator[tuple[int, Record]]:
        """Yield each rate period of "energy" or "demand" with its hours and months, once for each set of hours."""
        if not self._record.get(f"{kind}ratestructure"):
            return
        names = f"{kind}weekdayschedule", f"{kind}weekendschedule"
        schedule = np.stack([read_periods(self._record.get(name), name, (12, 24)) for name in names], axis=1)
        for period in np.unique(schedule).tolist():
            patterns, pattern_of_month = np.unique((schedule == period).reshape(12, 48), axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns.reshape(-1, 2, 24)):
                by_days = zip(("weekdays", "weekends"), pattern)
                hours = {days: _windows(is_in_period) for days, is_in_period in by_days if is_in_period.any()}
                if hours:
                    yield period, {"hours": hours, "months": _months(pattern_of_month == number)}

    def _flat_demand(self) -> Iterator[tuple[int, Record]]:
        """Yield each rate period of the demand charge for all hours, with its months."""
        record = self._record
        if not record.get("flatdemandstructure"):
            return
        given = record.get("flatdemandmonths")
        older_names = [f"flatdemandmonth{month}" for month in range(1, 13)]
        if given is None and (len(record["flatdemandstructure"]) == 1 or record.keys() & older_names):
            given = [record.get(name, 0) for name in older_names]
        period_of_month = read_periods(given, "flatdemandmonths", (12,))
        for period in np.unique(period_of_month).tolist():
            yield period, {"months": _months(period_of_month == period)}

    def _fees(self) -> Record:
        fixed, fixed_unit = self._fee("fixedchargefirstmeter", "fixedchargeunits", older_name="fixedmonthlycharge")
        minimum, minimum_unit = self._fee("mincharge", "minchargeunits", older_name="minmonthlycharge")
        fees = {"fixed_per_month": fixed * _TIMES_A_MONTH[fixed_unit]}
        if minimum_unit == "$/year":
            return fees | {"minimum_per_year": minimum}
        return fees | {
            "minimum_per_month": minimum * _TIMES_A_MONTH[minimum_unit],
            "minimum_per_year": read_number(self._record.get("annualmincharge"), "annualmincharge"),
        }

    def _fee(self, name: str, unit_field: str, older_name: str) -> tuple[float, str]:
        """Return a fee and its unit. Under its older name, it is always per month."""
        if name not in self._record:
            return read_number(self._record.get(older_name), older_name), "$/month"
        unit = checks.choice(self._record.get(unit_field, "$/month"), unit_field, list(_TIMES_A_MONTH))
        return read_number(self._record[name], name), unit


def _months(is_chosen: Bools) -> Ints:
    return np.flatnonzero(is_chosen) + 1


def _windows(is_chosen: Bools) -> list[list[str]]:
    """Write the runs of chosen hours as windows of the clock."""
    edges = np.flatnonzero(np.diff(is_chosen.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return [[time_of_day(60 * hour) for hour in window] for window in edges.tolist()]

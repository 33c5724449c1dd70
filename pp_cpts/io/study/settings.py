"""TOML settings: reading them with a check of every name, and the runner's options in them."""

from __future__ import annotations

import dataclasses
import datetime as dt
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import likely, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.io.tables.text import read_text
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.options import Options
from pp_cpts.model.road.drivers import ChargingChoice, EvClass
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff

_OPTION_CLASSES = {"objective": Objective, "tariff_rule": TariffRule}
_NAMES_SHOWN = 20
# What may stand before the setting's name at the start of a fault.
_FAULT_PREFIX = r"(EV class .*: |The [\w' ]* )?"


def field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


class Settings:
    """A TOML file with its values, which can tell the line of each setting."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path)
        try:
            self.values: dict[str, Any] = tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path}: {error}. In TOML, text needs straight quotes and decimals need a point."
            ) from None

    def where(self, name: str) -> str:
        """Name the file, and the first line that sets this name or opens its section."""
        found = re.search(rf"^[ \t\[]*(\w+\.)*{re.escape(name)}[ \t]*[=\]]", self._text, re.MULTILINE)
        if not found:
            return str(self.path)
        line = self._text.count("\n", 0, found.start()) + 1
        return f"{self.path}, line {line}"

    def section(
        self, values: Any, title: str, known: Iterable[str], elsewhere: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """Return a section's settings, and refuse unknown names. `elsewhere` gives the sections of misplaced ones."""
        if not isinstance(values, dict):
            raise InputError(f"{self.where(title)}: {title} must be a section that starts with [{title}].")
        known = list(known)
        of_section = f" of [{title}]" if title else ""
        faults = Faults()
        for name in (name for name in values if name not in known):
            if elsewhere and name in elsewhere:
                remedy = f" Move it under [{elsewhere[name]}]."
            else:
                remedy = likely(name, known) or f" Known are {listed(known, _NAMES_SHOWN)}."
            faults.add(f"{self.where(name)}: {name!r} is not a setting{of_section}.{remedy}")
        faults.raise_any()
        return dict(values)

    def located(self, error: InputError, names: Iterable[str]) -> InputError:
        """Return the error with the file and line before each fault that starts with one of these settings."""
        faults = []
        for fault in error.faults:
            name = next((name for name in names if re.match(rf"{_FAULT_PREFIX}{name}\b", fault)), None)
            names_its_file = fault.startswith(str(self.path.parent))
            faults.append(fault if name is None or names_its_file else f"{self.where(name)}: {fault}")
        return InputError(*faults)

    def with_objects(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options with an `Objective` and a `TariffRule` in place of their sections."""
        for name, kind in _OPTION_CLASSES.items():
            if name in options:
                arguments = self.section(options[name], name, field_names(kind))
                try:
                    options = options | {name: kind(**arguments)}
                except InputError as error:
                    raise self.located(error, arguments) from None
        return options


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a runner's options into what TOML can hold, in one fixed order, and refuse unknown ones."""
    known = field_names(Options)
    for name in options:
        if name not in known:
            raise InputError(
                f"{name!r} is not an option to save.{likely(name, known)} Known are {listed(known, _NAMES_SHOWN)}."
            )
    return plain({name: options[name] for name in known if name in options})


def plain(value: Any) -> Any:
    """Turn a value into numbers, text, lists and dicts. Entries that are None are left out, since TOML has no null."""
    if isinstance(value, (*_OPTION_CLASSES.values(), ChargingChoice, EvClass, Tariff, EnergyCharge, DemandCharge)):
        value = {name: getattr(value, name) for name in field_names(value)}
    if isinstance(value, (dt.date, np.datetime64)):
        return stamps.written(stamps.read_instant(value, "A time"))
    if isinstance(value, (Mapping, pd.Series)):
        return {str(name): plain(part) for name, part in value.items() if part is not None}
    if isinstance(value, (list, tuple, range, np.ndarray)):
        return [plain(part) for part in value]
    return value.item() if isinstance(value, np.generic) else value

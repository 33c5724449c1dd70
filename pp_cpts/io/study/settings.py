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


def field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


class Settings:
    def __init__(self, path: Path) -> None:
        self.path, self._text = path, read_text(path)
        try:
            self.values: dict[str, Any] = tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path}: {error}. In TOML, text needs straight quotes and decimals need a point."
            ) from None

    def where(self, name: str) -> str:
        found = re.search(rf"^[ \t\[]*(\w+\.)*{re.escape(name)}[ \t]*[=\]]", self._text, re.MULTILINE)
        return f"{self.path}, line {self._text.count(chr(10), 0, found.start()) + 1}" if found else str(self.path)

    def section(
        self, values: Any, title: str, known: Iterable[str], elsewhere: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """A table of settings, all of whose names are known. `elsewhere` gives the homes of other names."""
        if not isinstance(values, dict):
            raise InputError(f"{self.where(title)}: {title} must be a section that starts with [{title}].")
        faults, known = Faults(), list(known)
        for name in values:
            if name not in known:
                home = (elsewhere or {}).get(name)
                remedy = (
                    f" Move it under [{home}]." if home else likely(name, known) or f" Known are {listed(known, 20)}."
                )
                section = f" of [{title}]" if title else ""
                faults.add(f"{self.where(name)}: {name!r} is not a setting{section}.{remedy}")
        faults.raise_any()
        return dict(values)

    def located(self, error: InputError, names: Iterable[str]) -> InputError:
        """The error, with the file and line of the setting that each fault names."""
        faults = []
        for fault in error.faults:
            name = next((name for name in names if re.match(rf"(EV class .*: |The [\w' ]* )?{name}\b", fault)), None)
            faults.append(
                fault if name is None or fault.startswith(str(self.path.parent)) else f"{self.where(name)}: {fault}"
            )
        return InputError(*faults)

    def with_objects(self, values: dict[str, Any]) -> dict[str, Any]:
        """Options with their objective and tariff rule built from their sections."""
        for name, kind in _OPTION_CLASSES.items():
            if name in values:
                arguments = self.section(values[name], name, field_names(kind))
                try:
                    values = values | {name: kind(**arguments)}
                except InputError as error:
                    raise self.located(error, arguments) from None
        return values


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Runner options as numbers, text, lists and dicts, without those that are None."""
    known = field_names(Options)
    for name in options:
        if name not in known:
            raise InputError(f"{name!r} is not an option to save.{likely(name, known)} Known are {listed(known, 20)}.")
    return plain(options)


def plain(value: Any) -> Any:
    if isinstance(value, (*_OPTION_CLASSES.values(), ChargingChoice, EvClass, Tariff, EnergyCharge, DemandCharge)):
        value = {name: getattr(value, name) for name in field_names(value)}
    if isinstance(value, (dt.date, np.datetime64)):
        return stamps.written(stamps.read_instant(value, "A time"))
    if isinstance(value, (Mapping, pd.Series)):
        return {str(name): plain(part) for name, part in value.items() if part is not None}
    if isinstance(value, (list, tuple, range, np.ndarray)):
        return [plain(part) for part in value]
    return value.item() if isinstance(value, np.generic) else value

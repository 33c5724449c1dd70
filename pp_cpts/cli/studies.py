"""Opening the study that the command line names, with the flags over its settings."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pp_cpts
from pp_cpts.cli.flags import given
from pp_cpts.core.errors import InputError

BUNDLED = ("nguyen_dupuis_case18", "oberrhein_day", "oberrhein_year", "synthetic_city")
_DEMAND_FLAGS = ("start", "elsewhere_price_per_mwh", "range_km", "unreachable")
_RULE_FLAGS = ("groups", "blocks", "mean")


def open_study(study: str, flags: dict[str, Any] | None = None) -> tuple[Any, Any, dict[str, Any]]:
    """Return the net, the road and the options of a folder or a bundled case, validated for a day's run."""
    from pp_cpts.core.checks import likely
    from pp_cpts.io.study.folder import check_study
    from pp_cpts.networks.bundled import bundled_folder

    def apply_flags(net: Any, road: Any, options: dict[str, Any]) -> dict[str, Any]:
        return _apply_flags(net, road, options, given(flags or {}))

    if study in BUNDLED and not _is_folder(study):
        folder = bundled_folder(study)
        if not folder.is_dir():  # a function builds this case
            net, road = getattr(pp_cpts.networks, study)()
            return net, road, apply_flags(net, road, {})
    elif _is_folder(study) or Path(study).exists():
        folder = Path(study)
    else:
        raise InputError(f"{study} is neither a folder nor a bundled case.{likely(study, BUNDLED)} Check the path.")
    checked = check_study(folder, apply_flags)
    return checked.net, checked.road, checked.options


def open_long_study(study: str, flags: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Return the net, the road and the `TimeseriesOptions`. The run itself validates them, over its horizon."""
    from pp_cpts.io.study.folder import read_study
    from pp_cpts.io.study.layout import HORIZON_SETTINGS
    from pp_cpts.market.options import Options
    from pp_cpts.simulate.study.reading import TimeseriesOptions

    flags = given(flags)
    horizon = _take(flags, HORIZON_SETTINGS)
    if _is_folder(study):
        read = read_study(study)
        net = read.net
        road = read.road
        options = read.options
        horizon = read.horizon | horizon
    else:
        net, road, options = open_study(study)
    options = _apply_flags(net, road, options, flags)
    used = _take(options, vars(TimeseriesOptions()))
    defaults = vars(Options())
    unused = [name for name, value in options.items() if value != defaults[name]]
    if unused:
        raise InputError(
            f"A run over many days has no use for {', '.join(unused)}. Leave that out of the flags and of [run]."
        )
    return net, road if _has_demand(road) else None, TimeseriesOptions(**horizon, **used)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _is_folder(study: str) -> bool:
    from pp_cpts.io.atomic import finish_pending
    from pp_cpts.io.study.layout import SETTINGS_FILE

    finish_pending(Path(study))
    return (Path(study) / SETTINGS_FILE).exists()


def _has_demand(road: Any) -> bool:
    return road is not None and "demand" in road.graph


def _take(values: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove the entries of these names from the dict, and return them."""
    return {name: values.pop(name) for name in names if name in values}


def _apply_flags(net: Any, road: Any, options: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Change the road's demand as the flags say, and return the options with the other flags over them."""
    demand_changes = _take(flags, _DEMAND_FLAGS)
    if demand_changes and _has_demand(road):
        pp_cpts.update_demand(road, **demand_changes)
    if "blocks" in flags:
        flags["blocks"] = [block.strip() for block in flags["blocks"].split(",")]
    for option, default, names in (
        ("objective", pp_cpts.Objective(), vars(pp_cpts.Objective())),
        ("tariff_rule", pp_cpts.TariffRule(), _RULE_FLAGS),
    ):
        changes = _take(flags, names)
        if changes:
            flags[option] = dataclasses.replace(options.get(option) or default, **changes)
    if "scenarios" in flags:
        pairs = (text.rpartition("=") for text in flags["scenarios"])
        flags["scenarios"] = {name: number_or_text(weight) for name, _, weight in pairs}
    if "tariff" in flags:
        flags |= _tariff_option(flags.pop("tariff"), net)
    return options | flags


def _tariff_option(text: str, net: Any) -> dict[str, Any]:
    """Read the flag --tariff. A table gives nothing where faults have left the net without its stations."""
    from pp_cpts.io.study.net_tables import read_tariff_table
    from pp_cpts.io.study.tariff_files import names_a_sheet, read_sheet
    from pp_cpts.io.tables.sheets import Sheet

    if names_a_sheet(text):
        return {"tariff": read_sheet(Path(text))}
    if not text.lower().endswith((".csv", ".xlsx")):
        return {"tariff": number_or_text(text)}
    if net is None or "evcs" not in net:
        return {}
    return {"tariff": read_tariff_table(Sheet(Path(text)), net)}

"""A study as the command line names it, with the flags over its settings. Heavy imports wait here too."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pp_cpts
from pp_cpts.core.errors import InputError

BUNDLED = ("nguyen_dupuis_case18", "oberrhein_day", "oberrhein_year", "synthetic_city")
_DEMAND_FLAGS = ("start", "elsewhere_price_per_mwh", "range_km", "unreachable")


def open_study(study: str, flags: dict[str, Any] | None = None) -> tuple[Any, Any, dict[str, Any]]:
    """The checked net, road and runner options, with the command line's flags over the study's settings."""
    from pp_cpts.core.checks import likely
    from pp_cpts.io.atomic import finish_pending
    from pp_cpts.io.study.folder import check_study
    from pp_cpts.networks.bundled import bundled_folder

    def with_flags(net: Any, road: Any, options: dict[str, Any]) -> dict[str, Any]:
        given = {name: value for name, value in (flags or {}).items() if value not in (None, ())}
        _change_demand(road, {name: given.pop(name) for name in _DEMAND_FLAGS if name in given})
        return _with_flags(net, options, given)

    finish_pending(Path(study))
    is_folder = (Path(study) / "study.toml").exists()
    if study in BUNDLED and not is_folder and not bundled_folder(study).is_dir():
        net, road = getattr(pp_cpts.networks, study)()
        return net, road, with_flags(net, road, {})
    if not Path(study).exists() and study not in BUNDLED:
        raise InputError(f"{study} is neither a folder nor a bundled case.{likely(study, BUNDLED)} Check the path.")
    read = check_study(bundled_folder(study) if study in BUNDLED and not is_folder else study, with_flags)
    return read.net, read.road, read.options


def checked_study(study: str) -> tuple[Any, Any]:
    """Without a road it has no clock of its own, so only its files are checked."""
    from pp_cpts.io.study.comparison_files import comparison_settings
    from pp_cpts.io.study.folder import has_only_wallboxes

    net, road = pp_cpts.load_study(study) if has_only_wallboxes(Path(study)) else open_study(study)[:2]
    if (path := Path(study) / "study.toml").exists():
        comparison_settings(path)
    return net, road


def open_long_study(study: str, flags: dict[str, Any], span: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The same for a time series, which validates the study over its own horizon."""
    from pp_cpts.io.study.folder import read_study
    from pp_cpts.market.options import Options
    from pp_cpts.simulate.timeseries.study import TimeseriesOptions

    given = {name: value for name, value in flags.items() if value not in (None, ())}
    start = given.pop("start", None)
    if (Path(study) / "study.toml").exists():
        net, road, options, _ = vars(read_study(study)).values()
    else:
        net, road, options = open_study(study)
    _change_demand(road, {name: given.pop(name) for name in _DEMAND_FLAGS if name in given})
    options, usual = _with_flags(net, options, given), vars(Options())
    known = {name: options.pop(name) for name in vars(TimeseriesOptions()) if name in options}
    if unused := [name for name, value in options.items() if value != usual[name]]:
        raise InputError(
            f"A run over many days has no use for {', '.join(unused)}. Leave that out of the flags and of [run]."
        )
    return (
        net,
        road if road is not None and "demand" in road.graph else None,
        TimeseriesOptions(start=start, **span, **known),
    )


def open_comparison(study: str, flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The net, the road and the other arguments of `compare_remedies`."""
    from pp_cpts.io.study.comparison_files import comparison_settings

    of_run = {name: flags.pop(name) for name in ("tariff", "game", "seed")}
    net, road, options = open_long_study(study, of_run, {})
    if options.tariff is None or (isinstance(options.tariff, str) and options.tariff != "flat"):
        raise InputError("A comparison starts from today's tariff. Give --tariff, or a sheet under [run.tariff].")
    path = Path(study) / "study.toml"
    arguments = {name: getattr(options, name) for name in ("game", "run_control", "seed")} | {"today": options.tariff}
    arguments |= comparison_settings(path) if path.exists() else {}
    return net, road, arguments | {name: value for name, value in flags.items() if value not in (None, ())}


def _change_demand(road: Any, changes: dict[str, Any]) -> None:
    if changes and road is not None and "demand" in road.graph:
        pp_cpts.update_demand(road, **changes)


def _with_flags(net: Any, options: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    import dataclasses

    from pp_cpts.io.study.tariff_files import names_a_sheet, read_sheet

    if changes := {name: flags.pop(name) for name in vars(pp_cpts.Objective()) if name in flags}:
        flags["objective"] = dataclasses.replace(options.get("objective") or pp_cpts.Objective(), **changes)
    if changes := {name: flags.pop(name) for name in ("groups", "blocks", "mean") if name in flags}:
        if "blocks" in changes:
            changes["blocks"] = [block.strip() for block in changes["blocks"].split(",")]
        flags["tariff_rule"] = dataclasses.replace(options.get("tariff_rule") or pp_cpts.TariffRule(), **changes)
    if "scenarios" in flags:
        pairs = (text.rpartition("=") for text in flags["scenarios"])
        flags["scenarios"] = {name: number_or_text(weight) for name, _, weight in pairs}
    if "tariff" in flags:
        flags["tariff"] = number_or_text(flags["tariff"])
        if names_a_sheet(flags["tariff"]):
            flags["tariff"] = read_sheet(Path(flags["tariff"]))
        elif str(flags["tariff"]).lower().endswith((".csv", ".xlsx")):
            from pp_cpts.io.study.net_tables import read_tariff_table
            from pp_cpts.io.tables.sheets import Sheet

            path = Path(flags.pop("tariff"))
            if net is not None and "evcs" in net:
                flags["tariff"] = read_tariff_table(Sheet(path), net)
    return options | flags


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text

"""`pp-cpts compare`: the remedies for an overload, side by side."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import NOT_CONVERGED, printing_warnings
from pp_cpts.cli.flags import PATH, execution_flags, game_flag, given, seed_flag
from pp_cpts.cli.saving import print_and_save
from pp_cpts.cli.studies import open_long_study
from pp_cpts.core.errors import InputError, collecting_warnings

_FLAGS_OVER_RUN = ("tariff", "game", "seed")  # the others go over [compare]


@click.command()
@click.argument("study")
@click.option("--out", type=PATH, help="The folder for the report, the tables and the measures.")
@click.option("--tariff", help="Today's: a TOML or JSON sheet, or a number.  [default: that under [run]]")
@click.option("--start", help="[default: the study's]")
@click.option("--end", help="[default: a year later]")
@click.option("--period-h", type=float, help="[default: the study's]")
@click.option("--remedy", "remedies", multiple=True, help="Once for each.  [default: all]")
@click.option("--tolerance", "tolerance_h_per_year", type=float, help="Hours of overload a year.  [default: 1]")
@click.option("--sensitivity/--no-sensitivity", default=None, help="Repeat it for more and less responsive drivers.")
@click.option("--runs", type=int, help="Replays of the horizon.  [default: for 1,000 days]")
@game_flag
@seed_flag
@execution_flags
def compare(
    study: str, out: Path | None, progress: bool | None, workers: int | None, scheduler: str | None, **flags: Any
) -> None:
    """Find the cheapest remedy for STUDY's overloads. Flags override [run], [compare] and [costs] in study.toml."""
    from pp_cpts.core.tasks import open_executor
    from pp_cpts.io.study.results import check_result_folder

    with contextlib.ExitStack() as stack:
        with printing_warnings():
            net, road, arguments = _open(study, flags)
            if out is not None:
                check_result_folder(out, is_comparison=True)
            executor = stack.enter_context(open_executor(workers, scheduler=scheduler))
        with collecting_warnings():  # the summary holds them
            comparison = pp_cpts.compare_remedies(net, road, **arguments, executor=executor, progress=progress)
    print_and_save(out, comparison, net, road, with_report=True)
    if not comparison.converged:
        sys.exit(NOT_CONVERGED)


def _open(study: str, flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """Return the net, the road and the other arguments of `compare_remedies`."""
    from pp_cpts.io.study.comparison_files import comparison_settings
    from pp_cpts.io.study.layout import SETTINGS_FILE

    net, road, options = open_long_study(study, {name: flags.pop(name) for name in _FLAGS_OVER_RUN})
    if options.tariff is None or (isinstance(options.tariff, str) and options.tariff != "flat"):
        raise InputError("A comparison starts from today's tariff. Give --tariff, or a sheet under [run.tariff].")
    arguments = dict(vars(options))
    arguments["today"] = arguments.pop("tariff")
    settings_path = Path(study) / SETTINGS_FILE
    if settings_path.exists():
        arguments |= comparison_settings(settings_path)
    return net, road, arguments | given(flags)

"""`pp-cpts sweep`: many variants of a study, into one table."""

from __future__ import annotations

import contextlib
import sys
import textwrap
from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import NOT_CONVERGED, printing_warnings
from pp_cpts.cli.flags import PATH, runner_flags
from pp_cpts.cli.studies import open_study

_FIGURES_SHOWN = ["dso_profit", "energy_mwh", "peak_import_mw", "grid_holds", "converged"]
_ERRORS_SHOWN = 10
_ERROR_CHARACTERS = 300


@click.command()
@click.argument("study")
@click.argument("variants", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for sweep.csv. A rerun resumes from it.")
@runner_flags
def sweep(
    study: str,
    variants: Path,
    out: Path,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Run the VARIANTS (a TOML file) of STUDY into one table.

    \b
    [combine]                 every combination of these lists
    ev_share = [0.1, 0.2]
    [[variant]]               with each of these
    objective.goal = "welfare"
    """
    from pp_cpts.batch.files import check_table_folder, read_variants, write_table
    from pp_cpts.core.tasks import open_executor

    with contextlib.ExitStack() as stack:
        with printing_warnings():
            listed = read_variants(variants)
            net, road, options = open_study(study, flags)
            check_table_folder(out, "sweep")
            cluster = stack.enter_context(open_executor(scheduler=scheduler))
        with printing_warnings():
            table = pp_cpts.run_sweep(
                net, road, listed, out=out, workers=workers, executor=cluster, progress=progress, **options
            )
            path = write_table(out, "sweep", table)
    _print_overview(table)
    click.echo(f"\nTable: {path}")
    if not table["converged"].all():
        sys.exit(NOT_CONVERGED)


def _print_overview(table: Any) -> None:
    # The variants' settings come before the first figure.
    settings = list(table.columns[: table.columns.get_loc("dso_profit")]) if "dso_profit" in table else []
    shown = table.reindex(columns=[*settings, *_FIGURES_SHOWN])
    click.echo(shown.to_string(max_rows=40, max_cols=12, na_rep="", float_format="{:.6g}".format))
    errors = table["error"][table["error"] != ""]
    for number, error in errors.head(_ERRORS_SHOWN).items():
        click.echo(textwrap.shorten(f"Variant {number} failed: {error}", _ERROR_CHARACTERS), err=True)

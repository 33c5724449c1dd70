"""The end of `run` and `compare`: printing the summary, and saving the result together with its report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from pp_cpts.cli.console import printing_warnings
from pp_cpts.core.errors import InputError


def print_and_save(
    folder: Path | None, result: Any, net: Any, road: Any, *, with_report: bool, is_cut_short: bool = False
) -> None:
    try:
        click.echo(result.summary())
    finally:  # a closed pipe must not cost the result
        if folder is not None:
            _save(folder, result, net, road, with_report, is_cut_short)


def _save(folder: Path, result: Any, net: Any, road: Any, with_report: bool, is_cut_short: bool) -> None:
    """Save all in one atomic step. If the report or that step fails, save the result alone, and then raise."""
    from pp_cpts.io.atomic import WriteError
    from pp_cpts.io.study.results import store_result

    try:
        with printing_warnings():
            page = _report_page(net, road, result, is_cut_short) if with_report else None
            place, report_path = store_result(folder, result, net, road, report=page, is_cut_short=is_cut_short)
    except (Exception, KeyboardInterrupt) as failure:
        with printing_warnings():
            place, _ = store_result(folder, result, net, road, is_cut_short=True)
        click.echo(f"\nTables: {place}")
        if with_report:
            click.echo(f"The result is saved without its report. `pp-cpts report {place}` tries that again.", err=True)
        if isinstance(failure, WriteError):
            raise InputError(failure.cause) from failure  # its word on the folder's state is out of date
        raise
    click.echo(f"\nTables: {place}")
    if report_path is not None:
        click.echo(f"Report: {report_path}")


def _report_page(net: Any, road: Any, result: Any, is_cut_short: bool) -> bytes:
    from pp_cpts.report.html import render_report

    # Who has stopped a run does not want to wait for a second one, to compare with.
    was_stopped = is_cut_short or getattr(result, "status", "") == "stopped"
    return render_report(net, road, result, compare=not was_stopped)

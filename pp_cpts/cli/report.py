"""`pp-cpts report`: writing the report of a saved result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import printing_warnings
from pp_cpts.cli.flags import PATH
from pp_cpts.cli.studies import open_study
from pp_cpts.core.errors import InputError, collecting_warnings


@click.command()
@click.argument("folder", type=PATH)
@click.option("--out", type=PATH, help="The HTML file.  [default: FOLDER/report.html]")
@click.option("--study", help="The study that was run, if FOLDER holds no copy of it.")
def report(folder: Path, out: Path | None, study: str | None) -> None:
    """Write the HTML report for the result or the comparison in FOLDER."""
    from pp_cpts.io.study.report_file import REPORT_FILE

    path = out or folder / REPORT_FILE
    with printing_warnings():
        result = pp_cpts.load_result(folder)
        net, road = _study_of(result, folder, study)
        pp_cpts.write_report(path, net, road, result)
    click.echo(f"Report: {path}")


def _study_of(result: Any, folder: Path, study: str | None) -> tuple[Any, Any]:
    """Find the net and the road that gave the result."""
    from pp_cpts.io.study.kinds import kind_of
    from pp_cpts.io.study.results import saved_study_folder
    from pp_cpts.simulate.results.view import run_of

    long_run = kind_of(result).long_run(result)
    if long_run is not None:
        saved = run_of(long_run).study
        return saved.net, saved.road
    source = study or saved_study_folder(folder)
    if source is None:
        raise InputError(f"{folder} holds no copy of its study. Name the study with --study.")
    with collecting_warnings():  # the run gave them
        if isinstance(result, pp_cpts.GridResult) and Path(source).is_dir():  # it needs no road, and no valid game
            return pp_cpts.load_study(source)
        net, road, _ = open_study(str(source))
    return net, road

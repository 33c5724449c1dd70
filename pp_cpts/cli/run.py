"""`pp-cpts run`: a day's equilibrium, or many days at a fixed tariff."""

from __future__ import annotations

import contextlib
import sys
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import NOT_CONVERGED, printing_warnings
from pp_cpts.cli.flags import PATH, runner_flags
from pp_cpts.cli.saving import print_and_save
from pp_cpts.cli.studies import open_long_study, open_study
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.core.findings import Status


@click.command()
@click.argument("study")
@click.option("--out", type=PATH, help="The folder for the result tables and the report.")
@click.option("--report/--no-report", default=True, help="The report also runs a flat tariff, to compare.")
@click.option("--risk/--no-risk", default=True, help="Replay the result with vehicles that come at random.")
@click.option("--end", help="Runs every day from --start up to this time, at a fixed tariff.")
@click.option("--period-h", type=float, help="With --end, the length of a period.  [default: the study's]")
@runner_flags
def run(
    study: str,
    out: Path | None,
    report: bool,
    risk: bool,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Find the equilibrium of STUDY. Flags override its settings."""
    from pp_cpts.core.kernels import is_compiled
    from pp_cpts.core.tasks import open_executor
    from pp_cpts.io.study.results import check_result_folder

    with contextlib.ExitStack() as stack:
        with printing_warnings():
            net, road, options = _open(study, flags)
            if out is not None:
                check_result_folder(out)
            executor = stack.enter_context(open_executor(workers, scheduler=scheduler))
        if not is_compiled():
            click.echo("Compiling the traffic solver. This takes under half a minute, and only once.", err=True)
        with collecting_warnings():  # the summary holds them
            result = _solve(net, road, options, executor, progress)
    is_cut_short = False
    try:
        if risk:
            _add_risk(net, road, result)
    except KeyboardInterrupt:
        is_cut_short = True
    except Exception:
        print_and_save(out, result, net, road, with_report=False, is_cut_short=True)
        raise
    print_and_save(out, result, net, road, with_report=report, is_cut_short=is_cut_short)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _open(study: str, flags: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Return the net, the road, and the options of a day's run or of a long one."""
    from pp_cpts.io.study.layout import has_horizon
    from pp_cpts.market.options import Options

    if flags["end"] is not None or has_horizon(Path(study)):
        return open_long_study(study, flags)
    if flags["period_h"] is not None:
        raise InputError("--period-h goes with --end. For one day, set period_h under [demand] in study.toml.")
    net, road, options = open_study(study, flags)
    return net, road, Options(**options)


def _solve(net: Any, road: Any, options: Any, executor: Executor | None, progress: bool | None) -> Any:
    from pp_cpts.market.options import Options
    from pp_cpts.simulate.pricing.solve import solve_pricing
    from pp_cpts.simulate.timeseries.solve import solve_timeseries

    if isinstance(options, Options):
        return solve_pricing(net, road, options, progress, executor)
    return solve_timeseries(net, road, options, executor, progress)


def _add_risk(net: Any, road: Any, result: Any) -> None:
    """Replay the result with vehicles that come at random, if it has any and the run was not stopped."""
    was_stopped = result.status == Status.STOPPED
    has_vehicles = road is not None or len(result.wallboxes) > 0 or bool(result.load_mw.to_numpy().any())
    if has_vehicles and not was_stopped and result.risk is None:
        with collecting_warnings() as notes:
            result.risk = pp_cpts.assess_risk(net, result, seed=result.settings["seed"])
        result.messages += notes

"""The command `pp-cpts`, which gathers the subcommands and turns their errors into messages and exit codes."""

from __future__ import annotations

import sys
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.bill import bill
from pp_cpts.cli.check import check
from pp_cpts.cli.compare import compare
from pp_cpts.cli.console import BAD_INPUT, INFEASIBLE, INTERRUPTED, SOLVER_FAILED
from pp_cpts.cli.init import init
from pp_cpts.cli.report import report
from pp_cpts.cli.run import run
from pp_cpts.cli.sweep import sweep
from pp_cpts.core.errors import CptsError, InfeasibleError, InputError
from pp_cpts.io.reads import recording_reads


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")  # a Windows console cannot show every station's name
        try:
            with recording_reads():
                return super().invoke(ctx)
        except CptsError as error:
            click.echo(f"Error: {_in_full(error)}", err=True)
            ctx.exit(_exit_code(error))
        except BrokenPipeError:
            raise  # click ends quietly on that
        except OSError as error:
            click.echo(f"Error: {error}. Check the path and its permissions.", err=True)
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


def _in_full(error: CptsError) -> str:
    """List all faults, as `check` promises. An InputError's own text stops after a screenful."""
    faults = getattr(error, "faults", [])
    if len(faults) < 2:
        return str(error)
    return f"{len(faults)} faults in the input:\n- " + "\n- ".join(faults)


def _exit_code(error: CptsError) -> int:
    if isinstance(error, InputError):
        return BAD_INPUT
    return INFEASIBLE if isinstance(error, InfeasibleError) else SOLVER_FAILED


@click.group(
    cls=_Commands,
    commands=[init, check, run, report, sweep, compare, bill],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(pp_cpts.__version__, prog_name="pp-cpts")
def main() -> None:
    """Charging tariffs, prices and EV traffic in equilibrium on a distribution grid.

    A STUDY is a folder, or a bundled case: nguyen_dupuis_case18, oberrhein_day, oberrhein_year or synthetic_city.

    \b
    Exit codes: 0 success, 1 the solver failed, 2 bad input, 3 not converged,
    4 the grid has no dispatch, 130 interrupted without a result.
    """

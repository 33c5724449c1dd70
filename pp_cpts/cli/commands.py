"""The command line. Heavy imports wait inside the commands, so that help appears at once."""

from __future__ import annotations

import contextlib
import sys
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.studies import BUNDLED, checked_study, number_or_text, open_comparison, open_long_study, open_study
from pp_cpts.core.errors import CptsError, InfeasibleError, InputError, collecting_warnings

SOLVER_FAILED, BAD_INPUT, NOT_CONVERGED, INFEASIBLE, INTERRUPTED = 1, 2, 3, 4, 130
_EV_SHARE = 0.002
_FOLDER = click.Path(path_type=Path)


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")  # a Windows console cannot show every station's name
        try:
            return super().invoke(ctx)
        except CptsError as error:
            faults = getattr(error, "faults", [])
            # `check` promises all faults, and an InputError's own text stops after a screenful.
            text = f"{len(faults)} faults in the input:\n- " + "\n- ".join(faults) if len(faults) > 1 else str(error)
            click.echo(f"Error: {text}", err=True)
            ctx.exit(
                BAD_INPUT
                if isinstance(error, InputError)
                else INFEASIBLE
                if isinstance(error, InfeasibleError)
                else SOLVER_FAILED
            )
        except BrokenPipeError:
            raise
        except OSError as error:
            click.echo(f"Error: {error}. Check the path and its permissions.", err=True)
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(pp_cpts.__version__, prog_name="pp-cpts")
def main() -> None:
    """Charging tariffs, prices and EV traffic in equilibrium on a distribution grid.

    A STUDY is a folder, or a bundled case: nguyen_dupuis_case18, oberrhein_day, oberrhein_year or synthetic_city.

    \b
    Exit codes: 0 success, 1 the solver failed, 2 bad input, 3 not converged,
    4 the grid has no dispatch, 130 interrupted without a result.
    """


@contextlib.contextmanager
def _printing_warnings() -> Iterator[list[str]]:
    with collecting_warnings() as messages:
        try:
            yield messages
        finally:
            for message in messages:
                click.echo(f"Warning: {message}", err=True)


def _runner_flags(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(
        [
            click.option("--method", type=click.Choice(["gradient", "aem"]), help="[default: gradient]"),
            click.option(
                "--game", type=click.Choice(["competitive", "cooperative", "regulated"]), help="[default: competitive]"
            ),
            click.option(
                "--tariff",
                help="optimal (the default), dlmp, flat, a number, a CSV or xlsx table, or a TOML or JSON sheet.",
            ),
            click.option("--seed", type=int, help="[default: 0]"),
            click.option("--solver", help="CLARABEL or MOSEK."),
            click.option("--effort", type=float, help="Scales the multi-start and the regret search.  [default: 1]"),
            click.option("--regret-tolerance", type=float, help="As a share of profit.  [default: 0.001]"),
            click.option(
                "--time-limit", "time_limit_s", type=float, help="Seconds, after which the best point is kept."
            ),
            click.option("--max-risk", type=float, help="The share of days on which a limit may be broken."),
            click.option("--goal", type=click.Choice(["profit", "welfare"]), help="[default: profit]"),
            click.option("--peak-cost", "peak_cost_per_mw", type=float, help="Per MW of the highest import."),
            click.option("--ramp-cost", "ramp_cost_per_mw", type=float, help="Per MW of change in import."),
            click.option("--loss-price", "loss_price_per_mwh", type=float, help="Per MWh of losses."),
            click.option("--import-cost", "import_cost_per_mwh", type=float, help="Per MWh of import, as for CO2."),
            click.option("--min-profit", type=float, help="A floor on the DSO's profit."),
            click.option("--cvar-level", type=float, help="0.9 maximises the worst 10% of scenarios."),
            click.option(
                "--tariff-groups", "groups", help="Who shares a tariff: station, bus, feeder, operator or all."
            ),
            click.option("--tariff-blocks", "blocks", help="A label per period, such as low,high,high,low."),
            click.option("--tariff-mean", "mean", type=click.Choice(["plain", "energy"]), help="Which mean is capped."),
            click.option("--scenario", "scenarios", multiple=True, metavar="NAME=WEIGHT", help="Once for each."),
            click.option("--run-control/--no-run-control", default=None, help="Let the net's tap controllers act."),
            click.option("--start", help="When period 0 begins, such as '2024-06-12 00:00 Europe/Berlin'."),
            click.option(
                "--elsewhere-price",
                "elsewhere_price_per_mwh",
                type=float,
                help="Per MWh. Drivers may charge elsewhere.",
            ),
            click.option("--range-km", type=float, help="The farthest that a station may lie from a trip's origin."),
            click.option("--unreachable", type=click.Choice(["error", "drop"]), help="For trips without a route."),
            click.option("--progress/--no-progress", default=None, help="[default: on a terminal]"),
            click.option("--workers", type=click.IntRange(min=1), help="Local processes."),
            click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of local processes."),
        ]
    ):
        command = option(command)
    return command


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra pp_cpts[dask].") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    with client:
        if not client.nthreads():
            click.echo("The scheduler has no workers yet. Waiting for them.", err=True)
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def _executor(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    if scheduler is not None or (workers or 1) == 1:
        with _cluster(scheduler) as executor:
            yield executor
        return
    import loky

    from pp_cpts.core.tasks import ignore_interrupts

    pool = loky.ProcessPoolExecutor(workers, initializer=ignore_interrupts)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@main.command()
@click.argument("folder", type=_FOLDER)
@click.option("--case", type=click.Choice(BUNDLED), help=f"A bundled case to start from.  [default: {BUNDLED[0]}]")
@click.option("--format", "table_format", type=click.Choice(["csv", "xlsx"]), default="csv", show_default=True)
@click.option("--net", "net_file", type=_FOLDER, help="Your grid, as pandapower JSON.")
@click.option("--road", "road_file", type=_FOLDER, help="An OSM extract, GraphML, a TNTP file or a GMNS folder.")
@click.option(
    "--trips", "trips_file", type=_FOLDER, help="An OMX or TNTP matrix of the peak hour.  [default: synthetic]"
)
@click.option("--matrix", help="Which matrix of the OMX file.")
@click.option("--lookup", help="Which lookup of the OMX file.")
@click.option("--total-vph", type=float, help="Synthetic trips in the peak hour.  [default: by the road's size]")
@click.option("--zones", type=int, help="Of synthetic trips.  [default: 60]")
@click.option("--mean-trip-min", type=float, help="Of synthetic trips.  [default: by the road's size]")
@click.option("--ev-share", type=float, help=f"The part of the trips that needs a charge.  [default: {_EV_SHARE}]")
@click.option("--length-unit", help="Of a GMNS road, in place of its config.csv's.")
@click.option("--unreachable", type=click.Choice(["error", "drop"]), help="For trips without a route.")
@click.option("--start", help="The day, such as '2024-06-12 Europe/Berlin'.")
def init(folder: Path, case: str | None, table_format: str, **flags: Any) -> None:
    """Write a study to edit into FOLDER: a bundled case, or a weekday on your own --net and --road."""
    from pp_cpts.io.atomic import check_writable
    from pp_cpts.io.study.folder import is_study
    from pp_cpts.networks.starter import starter_study

    if is_study(folder):
        raise InputError(f"{folder} already holds a study, which init will not replace. Choose another folder.")
    check_writable(folder, ["study.toml"], [])
    given = {name: value for name, value in flags.items() if value is not None}
    if given and (case or not {"net_file", "road_file"} <= given.keys()):
        raise InputError("A study of your own needs both --net and --road, and no --case.")
    options = {"method": "gradient", "game": "competitive", "tariff": "optimal", "seed": 0}
    with _printing_warnings():
        files = [given.pop(f"{name}_file", None) for name in ("net", "road", "trips")]
        net, road = (
            starter_study(files[0], files[1], files[2], {"ev_share": _EV_SHARE} | given)
            if files[0]
            else open_study(case or BUNDLED[0])[:2]
        )
        pp_cpts.save_study(folder, net, road, options, table_format=table_format)
    if files[0]:
        trips = road.graph["demand"]["trips"]
        click.echo(
            f"Wrote a study to {folder}, with {'synthetic' if trips.attrs else 'your'} trips: "
            f"{trips['gv_vph'].sum():,.0f} "
            f"cars and {trips['ev_vph'].sum():,.3g} charging EVs in the peak hour. Its prices are placeholders.\n"
            f"Add a row to stations.{table_format} for each station: its name, operator and n_chargers, and either bus "
            "and road_node or x and y. Then:"
        )
    else:
        click.echo(f"Wrote a study to {folder}. Edit its tables, put your grid in net.json, and then:")
    click.echo(f"  pp-cpts check {folder}\n  pp-cpts run {folder} --out results")


@main.command()
@click.argument("study")
def check(study: str) -> None:
    """List all faults in STUDY's input, without solving."""
    with _printing_warnings():
        net, road = checked_study(study)
    if road is None:
        click.echo(f"No faults in the files: {len(net.bus):,} buses and {net.wallboxes['count'].sum():,} wallboxes.")
        return
    click.echo(
        f"No faults: {len(net.bus):,} buses, {len(net.evcs):,} stations, {road.number_of_edges():,} road links "
        f"and {len(road.graph['demand']['trips']):,} trip rows."
    )


@main.command()
@click.argument("study")
@click.option("--out", type=_FOLDER, help="The folder for the result tables and the report.")
@click.option("--report/--no-report", default=True, help="The report also runs a flat tariff, to compare.")
@click.option("--risk/--no-risk", default=True, help="Replay the result with vehicles that come at random.")
@click.option("--end", help="Runs every day from --start up to this time, at a fixed tariff.")
@click.option("--period-h", type=float, help="With --end, the length of a period.  [default: the study's]")
@_runner_flags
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
    from pp_cpts.io.study.results import REPORT_FILE, check_result_folder
    from pp_cpts.market.options import Options
    from pp_cpts.simulate.pricing.solve import solve_pricing
    from pp_cpts.simulate.timeseries.run import solve_timeseries

    span = {name: flags.pop(name) for name in ("end", "period_h")}
    if span["end"] is None and span["period_h"] is not None:
        raise InputError("--period-h goes with --end. For one day, set period_h under [demand] in study.toml.")
    options: Any
    with _printing_warnings():
        net, road, options = open_study(study, flags) if span["end"] is None else open_long_study(study, flags, span)
        if out is not None:
            check_result_folder(out)
    if not is_compiled():
        click.echo("Compiling the traffic solver. This takes under half a minute, and only once.", err=True)
    with _executor(scheduler, workers) as executor, collecting_warnings():  # the summary holds them
        result: Any = (
            solve_pricing(net, road, Options(**options), progress, executor)
            if span["end"] is None
            else solve_timeseries(net, road, options, executor, progress)[0]
        )
    try:
        is_whole = getattr(result, "status", "") != "stopped" and not getattr(result, "_is_interrupted", False)
        if risk and is_whole and result.risk is None and (road is not None or len(result.wallboxes)):
            with collecting_warnings() as notes, contextlib.suppress(KeyboardInterrupt):
                result.risk = pp_cpts.assess_risk(net, result, seed=result.settings["seed"])
            result.messages += notes
        if out is not None:
            with _printing_warnings():
                pp_cpts.save_result(out, result, net, road)
    finally:
        click.echo(result.summary())
    if out is not None:
        click.echo(f"\nTables: {out}")
        if report:
            _write_report(out / REPORT_FILE, net, road, result)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _write_report(path: Path, net: Any, road: Any, result: Any, *, always_compare: bool = False) -> None:
    compare = always_compare or getattr(result, "status", "") != "stopped"
    pp_cpts.write_report(path, net, road, result, compare=compare)
    click.echo(f"Report: {path}")


@main.command(name="report")
@click.argument("folder", type=_FOLDER)
@click.option("--out", type=_FOLDER, help="The HTML file.  [default: FOLDER/report.html]")
@click.option("--study", help="The study that was run, if FOLDER holds no copy of it.")
def report_command(folder: Path, out: Path | None, study: str | None) -> None:
    """Write the HTML report for the result in FOLDER."""
    from pp_cpts.io.study.results import INPUT_FOLDER, REPORT_FILE

    result = pp_cpts.load_result(folder)
    if isinstance(result, pp_cpts.TimeseriesResult):
        _write_report(out or folder / REPORT_FILE, None, None, result)
        return
    if study is None and not (folder / INPUT_FOLDER).is_dir():
        raise InputError(f"{folder} holds no copy of its study. Name the study with --study.")
    with collecting_warnings():
        net, road, _ = open_study(study or str(folder / INPUT_FOLDER))
    _write_report(out or folder / REPORT_FILE, net, road, result, always_compare=True)


@main.command()
@click.argument("study")
@click.argument("variants", type=_FOLDER)
@click.option("--out", type=_FOLDER, required=True, help="The folder for sweep.csv. A rerun resumes from it.")
@_runner_flags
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
    from pp_cpts.batch.files import read_variants, sweep_table_path, write_sweep_table

    with _printing_warnings():
        listed = read_variants(variants)
        net, road, options = open_study(study, flags)
        path = sweep_table_path(out)
        with _cluster(scheduler) as executor:
            table = pp_cpts.run_sweep(
                net, road, listed, out=out, workers=workers, executor=executor, progress=progress, **options
            )
        write_sweep_table(path, table)
    settings = list(table.columns[: table.columns.get_loc("dso_profit")]) if "dso_profit" in table else []
    shown = table.reindex(columns=[*settings, "dso_profit", "energy_mwh", "peak_import_mw", "grid_holds", "converged"])
    click.echo(shown.to_string(max_rows=40, max_cols=12, na_rep="", float_format="{:.6g}".format))
    for number, error in table["error"][table["error"] != ""].head(10).items():
        click.echo(textwrap.shorten(f"Variant {number} failed: {error}", 300), err=True)
    click.echo(f"\nTable: {path}")
    if not table["converged"].all():
        sys.exit(NOT_CONVERGED)


@main.command()
@click.argument("study")
@click.option("--out", type=_FOLDER, help="The folder for the report, the tables and the measures.")
@click.option("--tariff", help="Today's: a TOML or JSON sheet, or a number.  [default: that under [run]]")
@click.option("--start", help="[default: the study's]")
@click.option("--end", help="[default: a year later]")
@click.option("--period-h", type=float, help="[default: the study's]")
@click.option("--remedy", "remedies", multiple=True, help="Once for each.  [default: all]")
@click.option("--tolerance", "tolerance_h_per_year", type=float, help="Hours of overload a year.  [default: 1]")
@click.option("--sensitivity/--no-sensitivity", default=None, help="Repeat it for more and less responsive drivers.")
@click.option("--runs", type=int, help="Replays of the horizon.  [default: for 1,000 days]")
@click.option("--game", type=click.Choice(["competitive", "cooperative", "regulated"]), help="[default: competitive]")
@click.option("--seed", type=int, help="[default: 0]")
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
@click.option("--workers", type=click.IntRange(min=1), help="Local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of local processes.")
def compare(
    study: str, out: Path | None, progress: bool | None, workers: int | None, scheduler: str | None, **flags: Any
) -> None:
    """Find the cheapest remedy for STUDY's overloads. Flags override [run], [compare] and [costs] in study.toml."""
    from pp_cpts.io.study.comparison_files import check_comparison_folder, save_comparison
    from pp_cpts.io.study.results import REPORT_FILE

    with _printing_warnings():
        net, road, arguments = open_comparison(study, flags)
        if out is not None:
            check_comparison_folder(out)
    with _executor(scheduler, workers) as executor, collecting_warnings():  # the summary holds them
        comparison = pp_cpts.compare_remedies(net, road, **arguments, executor=executor, progress=progress)
    click.echo(comparison.summary())
    if out is not None:
        save_comparison(out, comparison)
        click.echo(f"\nTables: {out}")
        _write_report(out / REPORT_FILE, net, road, comparison)
    if not comparison.converged:
        sys.exit(NOT_CONVERGED)


@main.command()
@click.argument("tariff")
@click.argument("meter_file", type=_FOLDER)
@click.option("--column", help="The meter's column, where several hold numbers.")
@click.option("--unit", help="W, kW, MW, Wh, kWh or MWh.  [default: from the column's heading]")
@click.option("--tz", help="The local time zone, such as Europe/Berlin.")
@click.option("--stamps", type=click.Choice(["start", "end"]), help="Which end of its step each time marks.")
@click.option("--dayfirst/--monthfirst", default=None, help="For dates such as 01/02/2024.")
@click.option("--decimal", type=click.Choice([".", ","]), help="For numbers such as 1,234.")
@click.option("--wholesale", help="Per MWh: a number, or a file of prices.")
@click.option("--wholesale-column", help="That file's column.")
@click.option("--out", type=_FOLDER, help="A new CSV or xlsx file for the bill.")
def bill(
    tariff: str, meter_file: Path, wholesale: str | None, wholesale_column: str | None, out: Path | None, **flags: Any
) -> None:
    """Bill a meter's export under TARIFF: a TOML sheet, a JSON record of the US Utility Rate Database, or a number."""
    from pp_cpts.io.atomic import check_writable, write_file
    from pp_cpts.io.study.tariff_files import names_a_sheet, read_sheet
    from pp_cpts.io.tables.meters import read_meter
    from pp_cpts.io.tables.sheets import frame_bytes

    with _printing_warnings():
        if out is not None:
            check_writable(out.parent, [out.name], [])
        sheet = read_sheet(Path(tariff)) if names_a_sheet(tariff) else number_or_text(tariff)
        if not isinstance(sheet, (pp_cpts.Tariff, float)):
            raise InputError(f"{tariff} is not one sheet. Give a .toml or .json file of one, or a number per MWh.")
        price = None if wholesale is None else number_or_text(wholesale)
        if isinstance(price, str):
            price = pp_cpts.read_time_series(price, wholesale_column, tz=flags["tz"])
        draw_mw = read_meter(meter_file, **flags)
        table = (pp_cpts.Tariff(sheet) if isinstance(sheet, float) else sheet).bill(draw_mw, price).rename(index=str)
    table.loc["total"] = table.sum()
    click.echo(f"{meter_file}: {len(draw_mw):,} values, at most {1000 * draw_mw.max():,.1f} kW\n")
    click.echo(table.to_string(float_format="{:z,.2f}".format))
    if out is not None:
        write_file(out, frame_bytes(table.reset_index(), out.name))

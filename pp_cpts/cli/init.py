"""`pp-cpts init`: writing a first study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import printing_warnings
from pp_cpts.cli.flags import PATH, given, unreachable_flag
from pp_cpts.cli.studies import BUNDLED, open_study
from pp_cpts.core.errors import InputError

_EV_SHARE = 0.002
# The defaults, written out so that the user finds them to edit.
_RUN_SECTION = {"method": "gradient", "game": "competitive", "tariff": "optimal", "seed": 0}
_PLACEHOLDER_SHEET = {"energy": 35, "wholesale": True, "demand": [{"per_mw": 40_000, "per": "year"}]}


@click.command()
@click.argument("folder", type=PATH)
@click.option("--case", type=click.Choice(BUNDLED), help=f"A bundled case to start from.  [default: {BUNDLED[0]}]")
@click.option("--format", "table_format", type=click.Choice(["csv", "xlsx"]), default="csv", show_default=True)
@click.option("--net", "net_file", type=PATH, help="Your grid, as pandapower JSON.")
@click.option("--road", "road_file", type=PATH, help="An OSM extract, GraphML, a TNTP file or a GMNS folder.")
@click.option("--trips", "trips_file", type=PATH, help="An OMX or TNTP matrix of the peak hour.  [default: synthetic]")
@click.option("--matrix", help="Which matrix of the OMX file.")
@click.option("--lookup", help="Which lookup of the OMX file.")
@click.option("--total-vph", type=float, help="Synthetic trips in the peak hour.  [default: by the road's size]")
@click.option("--zones", type=int, help="Of synthetic trips.  [default: 60]")
@click.option("--mean-trip-min", type=float, help="Of synthetic trips.  [default: by the road's size]")
@click.option("--ev-share", type=float, help=f"The part of the trips that needs a charge.  [default: {_EV_SHARE}]")
@click.option("--length-unit", help="Of a GMNS road, in place of its config.csv's.")
@unreachable_flag
@click.option("--start", help="The day, or the year's first, such as '2024-06-12 Europe/Berlin'.")
def init(folder: Path, case: str | None, table_format: str, **flags: Any) -> None:
    """Write a study to edit into FOLDER.

    With --net alone it is a year of connection requests, with --net and --road a weekday's market, and else a bundled
    case.
    """
    from pp_cpts.io.atomic import check_writable
    from pp_cpts.io.study.layout import SETTINGS_FILE, is_study

    if is_study(folder):
        raise InputError(f"{folder} already holds a study, which init will not replace. Choose another folder.")
    check_writable(folder, [SETTINGS_FILE], owned=[])
    flags = given(flags)
    if flags and (case or "net_file" not in flags):
        raise InputError("A study of your own needs --net, and no --case. For a market, give --road too.")
    if flags and "road_file" not in flags:
        _start_requests(folder, table_format, **flags)
        return
    with printing_warnings():
        net, road = _users_study(**flags) if flags else open_study(case or BUNDLED[0])[:2]
        pp_cpts.save_study(folder, net, road, _RUN_SECTION, table_format=table_format)
    if flags:
        click.echo(_what_is_left_to_do(folder, road.graph["demand"]["trips"], table_format))
    else:
        click.echo(f"Wrote a study to {folder}. Edit its tables, put your grid in net.json, and then:")
    click.echo(f"  pp-cpts check {folder}\n  pp-cpts run {folder} --out results")


def _start_requests(folder: Path, table_format: str, net_file: Path, start: str | None = None, **others: Any) -> None:
    from pp_cpts.io.study.writing import start_study
    from pp_cpts.networks.starter import request_study

    if others:
        names = ", ".join(f"--{name.removesuffix('_file').replace('_', '-')}" for name in others)
        raise InputError(f"{names} can only go with --road. Give one, or leave that out.")
    with printing_warnings():
        net, sections = request_study(net_file, start)
        start_study(folder, net, {"tariff": _PLACEHOLDER_SHEET}, table_format, sections)
    click.echo(
        f"Wrote a study to {folder}, from {sections['horizon']['start']} to {sections['horizon']['end']}. The price "
        "sheet in study.toml is a placeholder.\n"
        f"Add a row to stations.{table_format} for each request: its name, bus, n_chargers, power_kw and "
        "energy_mwh_per_year. Under arrivals write highway, retail or truck_stop, or name a log of sessions. Then:\n"
        f"  pp-cpts check {folder}\n  pp-cpts run {folder} --out results\n  pp-cpts compare {folder} --out decision"
    )


def _users_study(net_file: Path, road_file: Path, trips_file: Path | None = None, **settings: Any) -> tuple[Any, Any]:
    from pp_cpts.networks.starter import starter_study

    return starter_study(net_file, road_file, trips_file, {"ev_share": _EV_SHARE} | settings)


def _what_is_left_to_do(folder: Path, trips: Any, table_format: str) -> str:
    whose = "synthetic" if trips.attrs else "your"
    return (
        f"Wrote a study to {folder}, with {whose} trips: {trips['gv_vph'].sum():,.0f} cars and "
        f"{trips['ev_vph'].sum():,.3g} charging EVs in the peak hour. Its prices are placeholders.\n"
        f"Add a row to stations.{table_format} for each station: its name, operator and n_chargers, and either bus "
        "and road_node or x and y. Then:"
    )

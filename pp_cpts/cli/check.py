"""`pp-cpts check`: validating a study without solving it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import printing_warnings
from pp_cpts.cli.studies import open_long_study, open_study


@click.command()
@click.argument("study")
def check(study: str) -> None:
    """List all faults in STUDY's input, without solving."""
    with printing_warnings():
        net, road = _checked(study)
    if road is None:
        n_stations = len(net.get("evcs", ()))
        n_wallboxes = net.wallboxes["count"].sum() if "wallboxes" in net else 0
        stations = f", {n_stations:,} stations" if n_stations else ""
        click.echo(f"No faults in the files: {len(net.bus):,} buses{stations} and {n_wallboxes:,} wallboxes.")
        return
    click.echo(
        f"No faults: {len(net.bus):,} buses, {len(net.evcs):,} stations, {road.number_of_edges():,} road links "
        f"and {len(road.graph['demand']['trips']):,} trip rows."
    )


def _checked(study: str) -> tuple[Any, Any]:
    from pp_cpts.io.study.comparison_files import comparison_settings
    from pp_cpts.io.study.layout import SETTINGS_FILE, has_horizon, has_no_road
    from pp_cpts.simulate.study.reading import read_long_study

    folder = Path(study)
    if has_horizon(folder):
        net, road, options = open_long_study(study, {})
        read_long_study(net, road, options)
    elif has_no_road(folder):  # it has no clock, so only its files can be checked
        net, road = pp_cpts.load_study(study)
    else:
        net, road, _ = open_study(study)
    if (folder / SETTINGS_FILE).exists():
        comparison_settings(folder / SETTINGS_FILE)
    return net, road

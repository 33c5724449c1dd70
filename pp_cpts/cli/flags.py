"""The flags that several commands share. Each is None unless given, so that the study's setting holds."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Command = Callable[..., None]
Flag = Callable[[Command], Command]

PATH = click.Path(path_type=Path)


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that the user has set."""
    return {name: value for name, value in flags.items() if value not in (None, ())}


def _together(*flags: Flag) -> Flag:
    def add_flags(command: Command) -> Command:
        for flag in reversed(flags):  # as stacked decorators apply
            command = flag(command)
        return command

    return add_flags


game_flag = click.option(
    "--game", type=click.Choice(["competitive", "cooperative", "regulated"]), help="[default: competitive]"
)
seed_flag = click.option("--seed", type=int, help="[default: 0]")
unreachable_flag = click.option(
    "--unreachable", type=click.Choice(["error", "drop"]), help="For trips without a route."
)
execution_flags = _together(
    click.option("--progress/--no-progress", default=None, help="[default: on a terminal]"),
    click.option("--workers", type=click.IntRange(min=1), help="Local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of local processes."),
)
runner_flags = _together(
    click.option("--method", type=click.Choice(["gradient", "aem"]), help="[default: gradient]"),
    game_flag,
    click.option(
        "--tariff", help="optimal (the default), dlmp, flat, a number, a CSV or xlsx table, or a TOML or JSON sheet."
    ),
    seed_flag,
    click.option("--solver", help="CLARABEL or MOSEK."),
    click.option("--effort", type=float, help="Scales the multi-start and the regret search.  [default: 1]"),
    click.option("--regret-tolerance", type=float, help="As a share of profit.  [default: 0.001]"),
    click.option("--time-limit", "time_limit_s", type=float, help="Seconds, after which the best point is kept."),
    click.option("--max-risk", type=float, help="The share of days on which a limit may be broken."),
    click.option("--goal", type=click.Choice(["profit", "welfare"]), help="[default: profit]"),
    click.option("--peak-cost", "peak_cost_per_mw", type=float, help="Per MW of the highest import."),
    click.option("--ramp-cost", "ramp_cost_per_mw", type=float, help="Per MW of change in import."),
    click.option("--loss-price", "loss_price_per_mwh", type=float, help="Per MWh of losses."),
    click.option("--import-cost", "import_cost_per_mwh", type=float, help="Per MWh of import, as for CO2."),
    click.option("--min-profit", type=float, help="A floor on the DSO's profit."),
    click.option("--cvar-level", type=float, help="0.9 maximises the worst 10% of scenarios."),
    click.option("--tariff-groups", "groups", help="Who shares a tariff: station, bus, feeder, operator or all."),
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
    unreachable_flag,
    execution_flags,
)

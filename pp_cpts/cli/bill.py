"""`pp-cpts bill`: the bill for a meter's export."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import pp_cpts
from pp_cpts.cli.console import printing_warnings
from pp_cpts.cli.flags import PATH
from pp_cpts.cli.studies import number_or_text
from pp_cpts.core.errors import InputError

_KW_PER_MW = 1000


@click.command()
@click.argument("tariff")
@click.argument("meter_file", type=PATH)
@click.option("--column", help="The meter's column, where several hold numbers.")
@click.option("--unit", help="W, kW, MW, Wh, kWh or MWh.  [default: from the column's heading]")
@click.option("--tz", help="The local time zone, such as Europe/Berlin.")
@click.option("--stamps", type=click.Choice(["start", "end"]), help="Which end of its step each time marks.")
@click.option("--dayfirst/--monthfirst", default=None, help="For dates such as 01/02/2024.")
@click.option("--decimal", type=click.Choice([".", ","]), help="For numbers such as 1,234.")
@click.option("--wholesale", help="Per MWh: a number, or a file of prices.")
@click.option("--wholesale-column", help="That file's column.")
@click.option("--out", type=PATH, help="A new CSV or xlsx file for the bill.")
def bill(
    tariff: str, meter_file: Path, wholesale: str | None, wholesale_column: str | None, out: Path | None, **flags: Any
) -> None:
    """Bill a meter's export under TARIFF: a TOML sheet, a JSON record of the US Utility Rate Database, or a number."""
    from pp_cpts.io.atomic import check_writable, write_file
    from pp_cpts.io.tables.meters import read_meter
    from pp_cpts.io.tables.sheets import frame_bytes

    with printing_warnings():
        if out is not None:
            check_writable(out.parent, [out.name], owned=[])
        sheet = _one_sheet(tariff)
        wholesale_per_mwh = None if wholesale is None else number_or_text(wholesale)
        if isinstance(wholesale_per_mwh, str):
            wholesale_per_mwh = pp_cpts.read_time_series(wholesale_per_mwh, wholesale_column, tz=flags["tz"])
        draw_mw = read_meter(meter_file, **flags)
        table = sheet.bill(draw_mw, wholesale_per_mwh).rename(index=str)
    table.loc["total"] = table.sum()
    click.echo(f"{meter_file}: {len(draw_mw):,} values, at most {_KW_PER_MW * draw_mw.max():,.1f} kW\n")
    click.echo(table.to_string(float_format="{:z,.2f}".format))
    if out is not None:
        write_file(out, frame_bytes(table.reset_index(), out.name))


def _one_sheet(tariff: str) -> Any:
    from pp_cpts.io.study.tariff_files import names_a_sheet, read_sheet

    sheet = read_sheet(Path(tariff)) if names_a_sheet(tariff) else number_or_text(tariff)
    if isinstance(sheet, float):
        return pp_cpts.Tariff(sheet)
    if not isinstance(sheet, pp_cpts.Tariff):
        raise InputError(f"{tariff} is not one sheet. Give a .toml or .json file of one, or a number per MWh.")
    return sheet

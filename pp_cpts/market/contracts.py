"""Whatever a user gives as a fixed tariff, as a contract."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Lookup, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Times
from pp_cpts.core.errors import InputError
from pp_cpts.market.money import Contract, SheetContract, own_peak_charges
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.tariffs.billing import Billing
from pp_cpts.model.tariffs.sheet import Tariff, billing_of


def is_sheet(tariff: Any) -> bool:
    """Tell whether a tariff is a price sheet, or one sheet for each station."""
    return isinstance(tariff, (Tariff, Mapping))


def is_network_tariff(tariff: Any) -> bool:
    """Tell whether a tariff leaves the energy to the wholesale market, so that the DSO is a network company."""
    sheets = tariff.values() if isinstance(tariff, Mapping) else [tariff]
    return any(isinstance(sheet, Tariff) and sheet.wholesale for sheet in sheets)


def tariff_in_words(tariff: Any) -> str:
    if isinstance(tariff, Tariff):
        return f"sheet ({repr(tariff).removeprefix('<Tariff: ')[:-1]})"
    if is_sheet(tariff):
        return "sheets by station"
    return "from a table" if isinstance(tariff, pd.DataFrame) else str(tariff)


def contract_of(tariff: Any, stations: Stations, clock: Clock, wholesale_per_mwh: Floats) -> Contract:
    """Make the contract for sheets, or for an array. That and the wholesale price are period x station."""
    zeros = np.zeros((clock.n_periods, len(stations)))
    if not is_sheet(tariff):
        return Contract.of_table(tariff, stations, clock.period_h)
    if not len(stations):
        return Contract.of_table(zeros, stations, clock.period_h)
    sheets = sheets_by_station(tariff, stations)
    time = clock.time
    if time is None:
        raise InputError(
            "A tariff sheet needs a clock, and the study has none. Give it a start, as in "
            "update_demand(road, start='2024-06-12 Europe/Berlin')."
        )
    times = Times(stamps.seconds_of(time), stamps.zone_name(time.tz))
    lengths_s = np.full(len(time), clock.period_s)
    billings = []
    shared: dict[tuple[int, bytes], Billing] = {}  # most stations have the same sheet and the same price
    for sheet, price in zip(sheets, wholesale_per_mwh.T):
        key = id(sheet), price.tobytes()
        if key not in shared:
            shared[key] = billing_of(sheet, times, lengths_s, price)
        billings.append(shared[key])
    own_peaks = own_peak_charges(stations, clock.n_periods)
    return SheetContract(zeros, own_peaks, clock.period_h, own_peaks, billings).at_tiers_of(zeros)


def sheets_by_station(tariff: Any, stations: Stations) -> list[Tariff]:
    """List the sheet of each station, from one sheet for all or from a dict by name."""
    if isinstance(tariff, Tariff):
        return [tariff] * len(stations)
    sheets = list(tariff.values())
    order = Lookup(stations.names).positions(pd.Series(list(tariff), dtype=object))
    if sorted(order) != list(range(len(stations))) or not all(isinstance(sheet, Tariff) for sheet in sheets):
        raise InputError(
            f"tariff names the stations {listed(tariff)}. Give a pp_cpts.Tariff for each station in service, and for "
            f"no other: {listed(stations.names)}."
        )
    if len({sheet.wholesale for sheet in sheets}) > 1:
        raise InputError(
            "Only some of the sheets have wholesale=True, but the DSO is either a network company or a seller of "
            "energy. Set it alike in all."
        )
    return [sheets[position] for position in np.argsort(order)]

"""Whatever a user gives as a fixed tariff, as a contract."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Lookup, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Times
from pp_cpts.core.errors import InputError
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.market.money import Contract, NetworkContract, SheetContract, own_peak_charges
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.tariffs.sheet import Tariff, billing_of


def is_sheet(tariff: Any) -> bool:
    """Or one for each station."""
    return isinstance(tariff, (Tariff, Mapping))


def is_network_tariff(tariff: Any) -> bool:
    sheets = tariff.values() if isinstance(tariff, Mapping) else [tariff]
    return any(isinstance(sheet, Tariff) and sheet.wholesale for sheet in sheets)


def tariff_in_words(tariff: Any) -> str:
    if isinstance(tariff, Tariff):
        return f"sheet ({repr(tariff).removeprefix('<Tariff: ')[:-1]})"
    return (
        "sheets by station" if is_sheet(tariff) else "from a table" if isinstance(tariff, pd.DataFrame) else str(tariff)
    )


def contract_of(tariff: Any, stations: Stations, clock: Clock, wholesale: Callable[[], Floats]) -> Contract:
    """`wholesale` gives that price by period and station."""
    if not is_sheet(tariff) or not len(stations):
        return Contract.of_table(0 if is_sheet(tariff) else tariff, stations, clock)
    own_peaks = own_peak_charges(stations, clock.n_periods)
    sheets, time, zeros = _by_station(tariff, stations), clock.time, np.zeros((clock.n_periods, len(stations)))
    if time is None:
        raise InputError(
            "A tariff sheet needs a clock, and the study has none. Give it a start, as in "
            "update_demand(road, start='2024-06-12 Europe/Berlin')."
        )
    times, length_s = Times(stamps.seconds_of(time), stamps.zone_name(time.tz)), np.full(len(time), clock.period_s)
    prices = wholesale() if is_network_tariff(tariff) else zeros
    distinct = {(id(sheet), price.tobytes()): (sheet, price) for sheet, price in zip(sheets, prices.T)}
    made = {key: billing_of(sheet, times, length_s, price) for key, (sheet, price) in distinct.items()}
    billings = [made[id(sheet), price.tobytes()] for sheet, price in zip(sheets, prices.T)]
    parts = zeros, own_peaks, clock.period_h, own_peaks, billings
    contract = NetworkContract(*parts, prices.mean(axis=1)) if is_network_tariff(tariff) else SheetContract(*parts)
    return contract.at_tiers_of(zeros)


def _by_station(tariff: Any, stations: Stations) -> list[Tariff]:
    if isinstance(tariff, Tariff):
        return [tariff] * len(stations)
    sheets, order = list(tariff.values()), Lookup(stations.names).positions(pd.Series(list(tariff), dtype=object))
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


def wholesale_prices(cases: Sequence[GridCase], weights: Floats) -> Floats:
    """Period x station, as expected over the scenarios."""
    is_source = cases[0].injections.units["source"]
    return wholesale_at_stations(
        cases[0], np.tensordot(weights, [own.costs["p"].linear[:, is_source] for own in cases], 1)
    )


def wholesale_at_stations(case: GridCase, by_source: Floats) -> Floats:
    """The price of the imports that feed each."""
    units, islands = case.injections.units, case.feeder.network.islands()
    sources, curves = np.flatnonzero(units["source"]), case.costs["p"]
    if curves.quadratic[sources].any() or np.isin(sources, curves.pieces[:, 0]).any():
        raise InputError(
            "The sheet adds the wholesale price, but the cost of an ext_grid is a curve and has no one price. Call "
            "set_profile(net, 'ext_grid', 'price_per_mwh', ...), and drop that row of its costs."
        )
    feeds = islands[units["node"].to_numpy()[sources], None] == islands[case.station_node]
    return by_source @ (feeds / feeds.sum(axis=0))

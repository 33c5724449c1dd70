"""A long run's inputs, all validated before the first day is solved; and the full audit of one of its days."""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.charging.sites.equipped import has_equipment
from pp_cpts.charging.wallboxes.result import WallboxLoad
from pp_cpts.charging.wallboxes.run import Wallboxes
from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import read_horizon
from pp_cpts.core.clock.periods import Clock, find_clock
from pp_cpts.core.clock.series import Timed, read_values, time_index
from pp_cpts.core.errors import Faults, InputError, collecting_warnings, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.limits.runpp import run_power_flows
from pp_cpts.grid.limits.taps import with_settled_taps
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.reading.costs import priced_elements
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.market.compile import compile_market
from pp_cpts.market.contracts import contract_of, is_sheet, wholesale_at_stations
from pp_cpts.market.dso.tariffs import TariffRule, build_space
from pp_cpts.market.magnitudes import warn_of_wrong_units
from pp_cpts.market.money import Contract
from pp_cpts.market.operators.game import GAMES
from pp_cpts.market.optimise.methods import fixed_answer
from pp_cpts.market.options import Inputs, Options, read_traffic
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import StoredProfiles, has_profile, read_profiles
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.pricing.audit import audit
from pp_cpts.simulate.pricing.market import progress_of, solving
from pp_cpts.simulate.results.grid import GridResult, tabulate
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.timeseries.days import Day
from pp_cpts.simulate.timeseries.grid import HorizonGrid
from pp_cpts.simulate.timeseries.peaks import levels_of, with_levels
from pp_cpts.simulate.timeseries.traffic import DailyTraffic


@dataclass(frozen=True)
class TimeseriesOptions:
    """The arguments of `run_timeseries` that bear on its result."""

    tariff: Any = None
    start: Any = None
    end: Any = None
    game: str = "competitive"
    period_h: float | None = None
    run_control: bool = False
    seed: int = 0


class LongStudy:
    """It keeps its own copies of the net and the road."""

    def __init__(self, net: Net, road: Road | None, options: TimeseriesOptions) -> None:
        check_net(net)
        _check(options, road)
        self.net, self.road, self.options = scratch_copy(net), copy.deepcopy(road), copy.deepcopy(options)
        if "profiles" in net:
            self.net["profiles"] = net["profiles"]
        self.stations, stored = read_stations(self.net), read_profiles(self.net)
        own = None if road is None else read_traffic(self.net, self.road)
        lists = _net_clock(stored, options.period_h) if own is None else own.demand.clock
        self.horizon = horizon = read_horizon(options.start, options.end, options.period_h, lists, stored.times)
        n_columns = sum(len(net[name]) for name in ("bus", "line", "trafo")) + 10 * len(self.stations)
        refuse_beyond_memory(16.0 * n_columns * len(horizon.time), "The result", "Use longer periods, or fewer days.")
        priced = self.net if road is not None else with_price(self.net)
        self.has_prices = priced is self.net
        typical_mw = 0 * self.stations["capacity_vph"]
        if own is not None:
            total_mw = own.ev_vph.sum(axis=1).max() * own.demand.classes.mean_energy_mwh
            typical_mw = total_mw * self.stations["capacity_vph"] / self.stations["capacity_vph"].sum()
        faults = Faults()
        with faults.gather():
            self.traffic = None if road is None else DailyTraffic(self.road, self.stations, horizon)
        with faults.gather():
            self.grid = HorizonGrid(priced, self.stations, stored, horizon, typical_mw, options.run_control)
            self.wallboxes, whole = Wallboxes(self.net, stored, self.grid.profiles), slice(0, len(horizon.time))
            self.contract = replace(self.contract_on(whole), wallboxes=self.parked(whole))
            self.grid.profiles = self.contract.wallboxes.added_to(self.grid.profiles)
        faults.raise_any()
        if own is not None:
            warn_of_wrong_units(own, [self.grid.first], self.contract.tariff)
            has_equipment(self.day(0, self.contract).equipment, self.contract.peaks)
        elif len(self.stations):
            warn("Without a road, the net's stations draw nothing.")
        if not self.has_prices and PowerFlow(self.grid.first).controls.size:
            raise InputError(
                "The net has units to dispatch, but no wholesale price. Call set_profile(net, 'ext_grid', "
                "'price_per_mwh', ...), or set their controllable to False."
            )

    def tariff_on(self, periods: slice) -> Any:
        tariff = self.options.tariff
        if tariff is None or isinstance(tariff, str):
            flat = build_space(self.grid.first, TariffRule()).flat()[0] if len(self.stations) else np.zeros(0)
            return self.stations.frame(np.tile(flat, (periods.stop - periods.start, 1)))
        if not isinstance(tariff, pd.DataFrame):
            return tariff
        is_timed = len(tariff) and time_index(tariff.index, "tariff") is not None
        series = (
            read_values(tariff, "tariff") if is_timed else checks.in_period_order(tariff, "tariff").to_numpy(object)
        )
        if not isinstance(series, Timed):
            series = self.stations.array(tariff, "tariff", Clock(len(tariff)))
        columns = tariff.columns if is_timed else self.stations.names
        return pd.DataFrame(self.horizon.values(series, "tariff")[periods], columns=columns)

    def parked(self, periods: slice) -> WallboxLoad:
        return self.wallboxes.charged(self.horizon.clock_of(periods), self.options.tariff)

    def contract_on(self, periods: slice) -> Contract:
        """A station's own demand charge is for the whole horizon, so a part of that pays its share."""
        clock, table = self.horizon.clock_of(periods), self.stations.table
        share = clock.n_periods / len(self.horizon.time)
        stations = replace(
            self.stations, table=table.assign(demand_charge_per_mw=share * table["demand_charge_per_mw"])
        )
        return contract_of(
            self.tariff_on(periods),
            stations,
            clock,
            lambda: wholesale_at_stations(self.grid.first, self.grid.source_prices()[periods]),
        )

    def day(self, number: int, contract: Contract) -> Day:
        """Without its demand charges."""
        periods, whole = self.horizon.days[number], self.grid.equipment
        equipment = Equipment(self.stations, whole.pv_mw[periods], whole.max_draw_mw[periods])
        return Day(contract.tariff[periods], equipment, [[] for _ in contract.peaks])

    def audited(self, number: int, draw_mw: Floats) -> PricingResult | GridResult:
        """One day in full, at the tiers and the levels of the peaks that go with the whole horizon's draw."""
        periods, started = self.horizon.days[number], time.perf_counter()
        case = self.grid.case(periods)
        if self.traffic is None:
            opf = with_settled_taps(opf_of(case, "CLARABEL"), draw_mw[periods])
            dispatch = opf.dispatch(draw_mw[periods])
            return tabulate(opf, dispatch, run_power_flows(opf.case, dispatch.operation))
        whole = self.contract_on(slice(0, len(draw_mw))).at_tiers_of(draw_mw)
        levels = [level for level in levels_of(whole.peaks, self.horizon) if number in level.days]
        for level in levels:
            level.take_from(draw_mw)
        day = with_levels(self.day(number, whole), number, levels)
        contract = replace(self.contract_on(periods), tariff=day.tariff, peaks=[list(own) for own in day.peaks])
        with collecting_warnings():  # the run gave them
            contract = replace(contract, wallboxes=self.parked(periods))
            case = case.with_profiles(contract.wallboxes.added_to(case.profiles)) if self.wallboxes else case
        tariff = self.options.tariff if is_sheet(self.options.tariff) else self.stations.frame(day.tariff)
        options = Options(game=self.options.game, tariff=tariff, run_control=self.options.run_control)
        with solving() as notes:
            space = build_space(case, TariffRule())
            inputs = Inputs(self.traffic.inputs(number), [case], np.ones(1), space, contract, self.wallboxes)
            market = compile_market(inputs, options, Budget())
            progress = progress_of(market, tqdm(disable=True))
            progress.answer = fixed_answer(market, progress)
            result = audit(market, progress)
        result._finish(notes, started)
        return result


def _check(options: TimeseriesOptions, road: Road | None) -> None:
    checks.choice(options.game, "game", GAMES)
    checks.flag(options.run_control, "run_control")
    checks.whole_number(options.seed, "seed")
    tariff = options.tariff
    if (tariff is None and road is not None) or (isinstance(tariff, str) and tariff != "flat"):
        raise InputError(
            f"tariff is {tariff!r}, but a time series needs a fixed one. Give a pp_cpts.Tariff, a number, a table "
            "or 'flat'."
        )


def _net_clock(stored: StoredProfiles, period_h: float | None) -> Clock:
    steps_s = [times.step_s for times in stored.times.values() if times.step_s]
    starts = [times.index[0] for times in stored.times.values() if times.has_dates]
    clock = find_clock(
        {},
        None,
        checks.number(period_h, "period_h", checks.POSITIVE) if period_h else min(steps_s, default=3600) / 3600,
        stored.n_periods,
    )
    return replace(clock, start=starts[0] if starts and not stored.n_periods else None)


def with_price(net: Net) -> Net:
    """A power flow needs no price, so a net without one gets a copy that buys at 0."""
    has_column = net.ext_grid.get("price_per_mwh", pd.Series()).notna().any()
    has_series = any(has_profile(net, "ext_grid", "price_per_mwh", [row]) for row in net.ext_grid.index)
    if has_column or has_series or any(element == "ext_grid" for element, _ in priced_elements(net)):
        return net
    priced = copy.copy(net)
    priced["ext_grid"] = net.ext_grid.assign(price_per_mwh=0.0)
    return priced

"""The runner's options and inputs, all validated before anything is solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._budget import Budget
from pp_cpts._checks import Floats
from pp_cpts.clock.periods import Clock, find_clock
from pp_cpts.elements.equipment import Equipment
from pp_cpts.elements.net import Net, check_net
from pp_cpts.elements.profiles import BASE, StoredProfiles, profile_times, read_profiles
from pp_cpts.elements.stations import Stations, read_stations
from pp_cpts.elements.timing import on_clock
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.grid.case import GridCase, read_cases
from pp_cpts.grid.solvers import choose_solver
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule, TariffSpace, build_space
from pp_cpts.market.operators.game import ALLIANCE, GAMES, Game
from pp_cpts.market.operators.sites import Sites
from pp_cpts.market.slips import warn_of_slips
from pp_cpts.road.demand import read_demand
from pp_cpts.road.links import Road, check_road
from pp_cpts.traffic.drivers import drivers_of
from pp_cpts.traffic.inputs import TrafficInputs, read_traffic_inputs, refuse_above

METHODS = ("gradient", "aem")
TARIFF_RULES = ("optimal", "dlmp", "flat")
_MOST_EQUIPPED_PRICES, _MOST_EQUIPPED_PERIODS = 2500, 200  # their matrices couple all prices
_THREADED_WORK, _THREADED_PRICES = 3, 100  # up to both, threads made games 10 to 20% slower
_TOLERANCE = checks.Range("a share above 0 and below 1", 0, 1)
EFFORT = checks.Range("a number from 0 to 1000", 0, 1000, low_allowed=True, high_allowed=True)


@dataclass(frozen=True)
class Options:
    """The options of `run_pricing_equilibrium` that bear on its result, with their defaults."""

    method: str = "gradient"
    game: str = "competitive"
    tariff: Any = "optimal"
    seed: int = 0
    solver: str | None = None
    objective: Objective | None = None
    tariff_rule: TariffRule | None = None
    scenarios: Mapping[str, float] | None = None
    effort: float = 1
    regret_tolerance: float = 1e-3
    time_limit_s: float | None = None
    run_control: bool = False

    def check(self, faults: Faults) -> None:
        for check in (
            lambda: checks.choice(self.method, "method", METHODS),
            lambda: checks.choice(self.game, "game", GAMES),
            lambda: isinstance(self.tariff, str) and checks.choice(self.tariff, "tariff", TARIFF_RULES),
            lambda: checks.whole_number(self.seed, "seed"),
            lambda: choose_solver(self.solver),
            lambda: checks.number(self.effort, "effort", EFFORT),
            lambda: checks.number(self.regret_tolerance, "regret_tolerance", _TOLERANCE),
            lambda: (
                self.time_limit_s is None
                or checks.number(self.time_limit_s, "time_limit_s", checks.POSITIVE_OR_INFINITE)
            ),
            lambda: checks.flag(self.run_control, "run_control"),
            self.scenario_weights,
        ):
            with faults.gather():
                check()
        for name, kind in (("objective", Objective), ("tariff_rule", TariffRule)):
            if not isinstance(getattr(self, name), kind | None):
                faults.add(f"{name} is {checks.shown(getattr(self, name))}. Give a pp_cpts.{kind.__name__}.")
        if self.tariff_rule not in (None, TariffRule()) and self.rule not in ("optimal", "flat"):
            faults.add("tariff_rule binds only tariff='optimal' or 'flat'. Leave out the rule, or the tariff.")

    @property
    def rule(self) -> str:
        return self.tariff if isinstance(self.tariff, str) else "fixed"

    def scenario_weights(self) -> dict[str, float]:
        if self.scenarios is None:
            return {BASE: 1.0}
        if not isinstance(self.scenarios, (Mapping, pd.Series)) or not len(self.scenarios):
            raise InputError("scenarios must map names to weights, such as {'base': 0.7, 'cloudy': 0.3}.")
        weights = {
            checks.label(name): checks.number(weight, f"The weight of scenario {name!r}", checks.POSITIVE)
            for name, weight in self.scenarios.items()
        }
        return {name: weight / sum(weights.values()) for name, weight in weights.items()}


@dataclass(frozen=True)
class Inputs:
    traffic: TrafficInputs
    cases: list[GridCase]
    weights: Floats
    space: TariffSpace
    tariff: Floats  # the fixed one, else the flat one


def read_traffic(net: Net, road: Road) -> TrafficInputs:
    """The traffic of a pricing game, which needs stations and EV trips."""
    check_net(net)
    check_road(road)
    faults, stations = Faults(), None
    with faults.gather():
        stations = read_stations(net)
        if not len(stations):
            stations = None
            faults.add(
                "The net has no station in service. Add one with pp_cpts.create_evcs, or to a study's table of "
                "stations."
            )
    with faults.gather():
        traffic = read_traffic_inputs(road, stations, times=profile_times(net), in_game=True)
        if stations is not None and not traffic.demand.has_ev_trips:
            faults.add("There is no EV demand, so there is nothing to price. Give some trips an ev_vph above 0.")
    faults.raise_any()
    return traffic


def game_of(traffic: TrafficInputs, equipment: Equipment, game: str, budget: Budget) -> Game:
    demand, stations, drivers = traffic.demand, traffic.stations, drivers_of(traffic)
    drivers.loads_only = True
    low, high = (np.tile(stations[f"{side}_price_per_mwh"], (demand.n_periods, 1)) for side in ("min", "max"))
    owner, players = pd.factorize(
        np.full(len(stations), ALLIANCE) if game == "cooperative" else stations.table["operator"]
    )
    sites, energy_mwh = None, demand.classes.mean_energy_mwh
    if equipment.is_present.any():
        _check_equipped_size(*low.shape)
        typical_mw = energy_mwh * np.minimum(stations["capacity_vph"], traffic.ev_vph.sum(axis=1).max() / len(stations))
        sites = Sites(equipment, demand.period_h, max(high.max(), 1e-9), typical_mw)
    markup = stations["markup_per_mwh"] if game == "regulated" else None
    is_worth_threads = drivers.work_per_solve > _THREADED_WORK or low.size > _THREADED_PRICES
    names = list(map(str, players))
    return Game(drivers, names, owner, low, high, demand.period_h, energy_mwh, budget, sites, markup, is_worth_threads)


def _check_equipped_size(n_periods: int, n_stations: int) -> None:
    equipment = "with batteries, PV, limits or demand charges"
    refuse_above(n_periods * n_stations, _MOST_EQUIPPED_PRICES, f"prices, {equipment} among them")
    refuse_above(n_periods, _MOST_EQUIPPED_PERIODS, f"periods, {equipment} in them")


def refuse_aem(has_equipment: bool) -> None:
    if has_equipment:
        raise InputError(
            "The paper's AEM knows no battery, PV, limit on the draw or demand charge. Use method='gradient'."
        )


def read_inputs(net: Net, road: Road, options: Options) -> Inputs:
    """Validate everything, and raise one error with all the faults found."""
    check_net(net)
    check_road(road)
    faults = Faults()
    options.check(faults)
    with faults.gather():
        traffic = read_traffic(net, road)
    with faults.gather():
        cases, space, tariff = _read_grid(net, road, options)
    faults.raise_any()
    if cases[0].equipment.is_present.any():
        refuse_aem(options.method == "aem")
        _check_equipped_size(*tariff.shape)
    warn_of_slips(traffic, cases, tariff if options.rule == "fixed" else None)
    return Inputs(traffic, cases, np.array(list(options.scenario_weights().values())), space, tariff)


def check_parts(net: Net | None, road: Road | None, options: Options) -> None:
    """Validate what could be read of a study that has faults, without repeating those."""
    faults = Faults()
    options.check(faults)
    if road is not None and "demand" in road.graph:
        with faults.gather():
            read_traffic_inputs(road, read_stations(net) or None)
    if net is not None:
        with faults.gather():
            _read_grid(net, road, options if "evcs" in net else Options(scenarios=options.scenarios))
    faults.raise_any()


def _read_grid(net: Net, road: Road, options: Options) -> tuple[list[GridCase], TariffSpace, Floats]:
    stations, stored = read_stations(net), read_profiles(net)
    clock, typical_mw = _sizes(road, stations, stored)
    profiles = on_clock(net, stored, clock)
    if options.scenarios is None and profiles.scenarios:
        warn(f"The net's scenarios {checks.listed(profiles.scenarios)} are not used. Weigh them with scenarios=.")
    cases = read_cases(
        net,
        stations,
        profiles,
        list(options.scenario_weights()),
        typical_mw,
        options.run_control is True,
    )
    space = build_space(cases[0], options.tariff_rule if isinstance(options.tariff_rule, TariffRule) else TariffRule())
    fixed = options.rule == "fixed"
    return (
        cases,
        space,
        stations.array(options.tariff, "tariff", profiles.clock) if fixed else space.flat(),
    )


def _sizes(road: Road, stations: Stations, stored: StoredProfiles) -> tuple[Clock, Floats]:
    """The clock and each station's likely load; placeholders where the demand is faulty."""
    try:
        demand = read_demand(road, stored.times)
    except InputError:
        dated = [times.index[0] for times in stored.times.values() if times.has_dates]
        return find_clock(stored.times, next(iter(dated), None), None, stored.n_periods), np.zeros(len(stations))
    rows_per_period = np.where(demand.period < 0, 1, 1 / demand.n_periods)
    total_mw = demand.ev_vph @ rows_per_period * demand.ev_profile.max() * demand.classes.mean_energy_mwh
    return (demand.clock, total_mw * stations["capacity_vph"] / stations["capacity_vph"].sum())

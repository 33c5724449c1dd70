"""The runner's options and inputs, all validated before anything is solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.equipped import has_equipment
from pp_cpts.charging.wallboxes.run import Wallboxes
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock, find_clock
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.grid.reading.case import GridCase, read_cases
from pp_cpts.market.contracts import contract_of, is_sheet, wholesale_prices
from pp_cpts.market.dso.objective import Objective, extra_costs
from pp_cpts.market.dso.tariffs import TariffRule, TariffSpace, build_space
from pp_cpts.market.magnitudes import warn_of_wrong_units
from pp_cpts.market.money import Contract
from pp_cpts.market.operators.game import GAMES
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import BASE, StoredProfiles, profile_times, read_profiles
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.elements.timing import on_clock
from pp_cpts.model.road.demand import read_demand
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.traffic.reading.inputs import TrafficInputs, read_traffic_inputs

METHODS = ("gradient", "aem")
TARIFF_RULES = ("optimal", "dlmp", "flat")
_TOLERANCE = checks.Range("a share above 0 and below 1", 0, 1)
_RISK = checks.Range("a share from 0.005, which 1,000 days can still confirm, to below 1", 0.005, 1, low_allowed=True)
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
    max_risk: float | None = None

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
            lambda: self.max_risk is None or checks.number(self.max_risk, "max_risk", _RISK),
            self.scenario_weights,
        ):
            with faults.gather():
                check()
        for name, kind in (("objective", Objective), ("tariff_rule", TariffRule)):
            if not isinstance(getattr(self, name), kind | None):
                faults.add(f"{name} is {checks.shown(getattr(self, name))}. Give a pp_cpts.{kind.__name__}.")
        if self.method == "aem" and is_sheet(self.tariff):
            faults.add("The paper's AEM knows no price sheets. Use method='gradient'.")
        if self.tariff_rule not in (None, TariffRule()) and self.rule not in ("optimal", "flat"):
            faults.add("tariff_rule binds only tariff='optimal' or 'flat'. Leave out the rule, or the tariff.")

    def raise_faults(self) -> None:
        self.check(faults := Faults())
        faults.raise_any()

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
    contract: Contract  # with the fixed tariff, else the flat one
    wallboxes: Wallboxes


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
        cases, space, contract, wallboxes = _read_grid(net, road, options)
    faults.raise_any()
    refuse_aem(has_equipment(cases[0].equipment, contract.peaks) and options.method == "aem")
    warn_of_wrong_units(traffic, cases, contract.tariff if options.rule == "fixed" else None)
    return Inputs(traffic, cases, np.array(list(options.scenario_weights().values())), space, contract, wallboxes)


def read_contract(tariff: Any, cases: list[GridCase], weights: Floats, space: TariffSpace) -> Contract:
    stations, clock = cases[0].stations, cases[0].profiles.clock
    if isinstance(tariff, str) and checks.choice(tariff, "tariff", ["flat"]):
        tariff = stations.frame(space.flat())
    return contract_of(tariff, stations, clock, lambda: wholesale_prices(cases, weights))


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


def _read_grid(net: Net, road: Road, options: Options) -> tuple[list[GridCase], TariffSpace, Contract, Wallboxes]:
    stations, stored = read_stations(net), read_profiles(net)
    clock, typical_mw = _sizes(road, stations, stored)
    profiles = on_clock(net, stored, clock)
    if options.scenarios is None and profiles.scenarios:
        warn(f"The net's scenarios {checks.listed(profiles.scenarios)} are not used. Weigh them with scenarios=.")
    wallboxes = Wallboxes(net, stored, profiles)
    parked, scenarios = wallboxes.charged(profiles.clock, options.tariff), list(options.scenario_weights())
    cases = read_cases(net, stations, parked.added_to(profiles), scenarios, typical_mw, options.run_control is True)
    space = build_space(cases[0], options.tariff_rule if isinstance(options.tariff_rule, TariffRule) else TariffRule())
    if isinstance(options.objective, Objective):
        extra_costs(options.objective, profiles.clock)
    weights = np.array(list(options.scenario_weights().values()))
    contract = read_contract(options.tariff if options.rule == "fixed" else "flat", cases, weights, space)
    return cases, space, replace(contract, wallboxes=parked), wallboxes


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

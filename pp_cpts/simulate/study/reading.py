"""From a user's net, road and options to a study. All is checked before anything is solved.

A day and a long run differ only in where their horizon and their traffic come from.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_cpts.charging.kinds import KINDS
from pp_cpts.charging.sites.equipped import has_equipment
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import Horizon, read_calendar
from pp_cpts.core.clock.periods import Clock, find_clock
from pp_cpts.core.clock.stamps import HOUR_S, written
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.market.dso.objective import Objective, extra_costs
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.magnitudes import warn_of_wrong_units
from pp_cpts.market.operators.game import GAMES
from pp_cpts.market.options import Options, refuse_aem
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import BASE, StoredProfiles, profile_times, read_profiles
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.road.demand import read_demand
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.simulate.stations.declared import requested_mw
from pp_cpts.simulate.study.grid import profiles_on_horizon, read_study_grid, with_price
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.study.traffic import DailyTraffic, GivenTraffic
from pp_cpts.traffic.reading.inputs import TrafficInputs, read_traffic_inputs

ONLY_BASE = {BASE: 1.0}
_BYTES_PER_CELL = 16.0  # of a long run's tables, which exist twice while its blocks are joined
_TABLES_PER_STATION = 10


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


@dataclass(frozen=True)
class NetInputs:
    """A private copy of a user's net, with its stations and profiles checked."""

    net: Net
    stations: Stations
    stored: StoredProfiles

    @classmethod
    def of(cls, net: Net) -> NetInputs:
        check_net(net)
        private = scratch_copy(net)
        if "profiles" in net:
            private["profiles"] = net["profiles"]  # SimBench's year is large, and nothing changes it
        return cls(private, read_stations(private), read_profiles(private))

    def study(
        self,
        horizon: Horizon,
        typical_mw: Floats,
        weights: Mapping[str, float] = ONLY_BASE,
        *,
        run_control: bool = False,
        needs_prices: bool = True,
        declared_mw: Floats | None = None,
    ) -> Study:
        """Read the grid and the responsive loads on a horizon, into a study that has no traffic and no tariff yet.

        `declared_mw` takes the place of what the declared stations request.
        """
        profiles = profiles_on_horizon(self.stored, horizon, weights)
        loads = [kind(self.net, self.stored, profiles) for kind in KINDS]
        wanted_mw = requested_mw(self.stations, self.stored, profiles, horizon) if declared_mw is None else declared_mw
        typical_mw = typical_mw.copy()
        typical_mw[self.stations.is_declared] = wanted_mw.max(axis=0)
        priced = self.net if needs_prices else with_price(self.net)
        grid = read_study_grid(priced, self.stations, profiles, horizon, weights, typical_mw, run_control)
        return Study(self.net, grid, [load for load in loads if len(load.buses)], wanted_mw, traffic=None)

    def day(self, clock: Clock) -> Horizon:
        """Make the horizon of one day. Where its clock has no start or zone, the net's series give it theirs."""
        if self.stored.n_periods not in (None, clock.n_periods):
            raise InputError(
                f"The net's profiles have {self.stored.n_periods} periods, but the demand or load has "
                f"{clock.n_periods}. Give both the same length."
            )
        return Horizon(clock.meeting(self.stored.times))

    @property
    def scenarios(self) -> list[str]:
        """The names of the scenarios that have a profile."""
        by_table = self.stored.attached.values()
        return sorted({name for by_row in by_table for profile in by_row.values() for name in profile} - {BASE})


def read_day_study(net: Net, road: Road, options: Options) -> Study:
    """Check the inputs of the pricing game, and raise one error with all the faults found."""
    check_net(net)
    check_road(road)
    faults = Faults()
    options.check(faults)
    traffic = None
    with faults.gather():
        traffic = GivenTraffic(read_traffic(net, road))
    with faults.gather():
        study = _read_day(net, road, options, traffic)
    faults.raise_any()
    assert traffic is not None
    refuse_aem(_game_has_equipment(study) and options.method == "aem")
    fixed_tariff = study.contract.tariff if options.rule == "fixed" else None
    warn_of_wrong_units(traffic.given, study.grid.first_cases, fixed_tariff)
    return study


def _game_has_equipment(study: Study) -> bool:
    """Tell whether a station on the road has equipment, and refuse a day that is too large for that."""
    return has_equipment(study.grid.first.equipment.select(~study.stations.is_declared), study.game_contract.peaks)


def check_parts(net: Net | None, road: Road | None, options: Options) -> None:
    """Check what could be read of a study folder that has faults, without repeating those."""
    faults = Faults()
    options.check(faults)
    if road is not None and "demand" in road.graph:
        with faults.gather():
            read_traffic_inputs(road, read_stations(net).on_road or None)
    if net is not None:
        with faults.gather():
            _read_day(net, road, options if "evcs" in net else Options(scenarios=options.scenarios), None)
    faults.raise_any()


def read_traffic(net: Net, road: Road) -> TrafficInputs:
    """Check the traffic of a pricing game, which needs stations and EV trips."""
    check_net(net)
    check_road(road)
    faults = Faults()
    stations = None
    with faults.gather():
        all_stations = read_stations(net)
        stations = all_stations.on_road or None
        if stations is None and len(all_stations):
            faults.add(
                "All the net's stations are declared, so none is on the road and there are no prices to find. Call "
                "run_timeseries(net, None, tariff, start, end), or add a station that has a road_node."
            )
        elif stations is None:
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


def _read_day(net: Net, road: Road, options: Options, traffic: GivenTraffic | None) -> Study:
    if options.tariff is None:
        raise InputError("tariff is None. Leave it out, or give a number, a table or a pp_cpts.Tariff.")
    inputs = NetInputs.of(net)
    clock, typical_mw = _clock_and_typical_mw(road, inputs)
    horizon = inputs.day(clock)
    if options.scenarios is None and inputs.scenarios:
        warn(f"The net's scenarios {checks.listed(inputs.scenarios)} are not used. Weigh them with scenarios=.")
    study = inputs.study(horizon, typical_mw, options.scenario_weights(), run_control=options.run_control is True)
    rule = options.tariff_rule if isinstance(options.tariff_rule, TariffRule) else TariffRule()
    study = replace(study, traffic=traffic, game=options.game, tariff=copy.deepcopy(options.tariff), tariff_rule=rule)
    if isinstance(options.objective, Objective):
        extra_costs(options.objective, horizon.clock)
    _ = study.space, study.contract, study.draws, study.declared  # working them out checks them
    return study


def _clock_and_typical_mw(road: Road, inputs: NetInputs) -> tuple[Clock, Floats]:
    """Find the demand's clock and each station's likely load. Where the demand is faulty, both are placeholders."""
    stored = inputs.stored
    try:
        demand = read_demand(road, stored.times)
    except InputError:
        starts = [times.index[0] for times in stored.times.values() if times.has_dates]
        clock = find_clock(stored.times, next(iter(starts), None), None, stored.n_periods)
        return clock, np.zeros(len(inputs.stations))
    share_of_periods = np.where(demand.period < 0, 1, 1 / demand.n_periods)  # in which each row of trips holds
    total_mw = demand.ev_vph @ share_of_periods * demand.ev_profile.max() * demand.classes.mean_energy_mwh
    return demand.clock, _split_by_capacity(total_mw, inputs.stations)


def _split_by_capacity(total_mw: float, stations: Stations) -> Floats:
    capacity_vph = np.where(stations.is_declared, 0, stations["capacity_vph"])
    return total_mw * capacity_vph / (capacity_vph.sum() or 1)


def read_long_study(net: Net, road: Road | None, options: TimeseriesOptions) -> Study:
    """Check the inputs of a run over many days."""
    check_net(net)
    _check_long_options(options, road)
    inputs = NetInputs.of(net)
    road = copy.deepcopy(road)
    given_traffic = None if road is None else read_traffic(inputs.net, road)
    if given_traffic is None:
        lists = _clock_of_series(inputs.stored, options.period_h)
        typical_mw = np.zeros(len(inputs.stations))
    else:
        lists = given_traffic.demand.clock
        total_mw = given_traffic.ev_vph.sum(axis=1).max() * given_traffic.demand.classes.mean_energy_mwh
        typical_mw = _split_by_capacity(total_mw, inputs.stations)
    calendar = read_calendar(options.start, options.end, options.period_h, lists, inputs.stored.times)
    n_columns = len(net.bus) + len(net.line) + len(net.trafo) + _TABLES_PER_STATION * len(inputs.stations)
    result_bytes = _BYTES_PER_CELL * n_columns * calendar.n_periods
    refuse_beyond_memory(result_bytes, "The result", "Use longer periods, or fewer days.")

    faults = Faults()
    traffic = None
    with faults.gather():
        traffic = None if road is None else DailyTraffic(road, inputs.stations, calendar)
    with faults.gather():
        study = inputs.study(calendar, typical_mw, run_control=options.run_control, needs_prices=road is not None)
        study = replace(study, traffic=traffic, game=options.game, tariff=copy.deepcopy(options.tariff))
        _ = study.contract, study.draws, study.declared  # working them out checks them
    faults.raise_any()

    if inputs.scenarios:
        warn("The net's scenarios are not used: a time series runs its base profiles.")
    if given_traffic is not None:
        warn_of_wrong_units(given_traffic, study.grid.first_cases, study.contract.tariff)
        _game_has_equipment(study)
    elif len(inputs.stations.on_road):
        idle = checks.listed(inputs.stations.on_road.names)
        warn(f"Without a road, the net's stations draw nothing unless they are declared. That concerns {idle}.")
    if not study.has_prices and PowerFlow(study.grid.first).controls.size:
        raise InputError(
            "The net has units to dispatch, but no wholesale price. Call set_profile(net, 'ext_grid', "
            "'price_per_mwh', ...), or set their controllable to False."
        )
    return study


def reread(study: Study, net: Net, road: Road | None, **changes: Any) -> Study:
    """Read a variant of a long study on the same days. `changes` are fields of `TimeseriesOptions`."""
    options = TimeseriesOptions(
        tariff=study.tariff,
        start=written(study.horizon.time[0]),
        end=study.horizon.end,
        game=study.game,
        period_h=study.horizon.period_h,
        run_control=study.grid.first.runs_control,
    )
    return read_long_study(net, road, replace(options, **changes))


def on_other_net(study: Study, net: Net) -> Study:
    """Put a study onto a net that has the same stations and responsive loads, such as one that was reinforced."""
    typical_mw = study.grid.first.typical_station_mw
    inputs = NetInputs.of(net)
    are_same = inputs.stations.names.equals(study.stations.names)
    if not are_same or (inputs.stations.is_declared != study.stations.is_declared).any():
        raise belongs_to_another_net("stations")
    other = inputs.study(
        study.horizon, typical_mw, study.grid.weights, needs_prices=False, declared_mw=study.requested_mw
    )
    return replace(study, net=other.net, grid=other.grid, loads=other.loads, known_declared=study.declared)


def belongs_to_another_net(what: str) -> InputError:
    return InputError(f"The result belongs to another net: their {what} differ. Give the net that was run.")


def _check_long_options(options: TimeseriesOptions, road: Road | None) -> None:
    checks.choice(options.game, "game", GAMES)
    checks.flag(options.run_control, "run_control")
    checks.whole_number(options.seed, "seed")
    tariff = options.tariff
    if (tariff is None and road is not None) or (isinstance(tariff, str) and tariff != "flat"):
        raise InputError(
            f"tariff is {tariff!r}, but a time series needs a fixed one. Give a pp_cpts.Tariff, a number, a table "
            "or 'flat'."
        )


def _clock_of_series(stored: StoredProfiles, period_h: float | None) -> Clock:
    """Find the clock of a study without a road. Its periods are by default the shortest step of the net's series."""
    if period_h:
        period_h = checks.number(period_h, "period_h", checks.POSITIVE)
    else:
        period_h = min((times.step_s for times in stored.times.values() if times.step_s), default=HOUR_S) / HOUR_S
    starts = [times.index[0] for times in stored.times.values() if times.has_dates]
    clock = find_clock({}, None, period_h, stored.n_periods)
    return replace(clock, start=starts[0] if starts and not stored.n_periods else None)

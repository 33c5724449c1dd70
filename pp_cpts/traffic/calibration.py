"""Fit a `ChargingChoice` to an observed energy and price elasticity.

At fixed road costs, two nested root searches (Brent's method) do it. The inner one finds the appeal of the stations
that gives the energy, and the outer one the dispersion that gives the elasticity. The whole road is then solved with
those drivers, and the searches are repeated at its new costs until both figures hold on the road too.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import profile_times
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.model.road.drivers import ChargingChoice, Elsewhere
from pp_cpts.model.road.links import Road
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium, ChoosingDrivers
from pp_cpts.traffic.choice.fixed_road import Choices, FixedRoad
from pp_cpts.traffic.reading.inputs import TrafficInputs, read_traffic_inputs

_GAP = 1e-9
_TOLERANCE = 1e-5  # relative, on both figures
_ROOT_TOLERANCE = 1e-7
_ROUNDS = 12  # of renewing the road's costs

# The range of dispersions that is searched, as shares of what one charge costs.
_SHARPEST = 0.002
_SOFTEST = 200.0
# Steps in the logarithm of the dispersion, on the way to a bracket.
_LONGEST_STEP = 0.5
_STEP_FROM_LAST_FIT = 0.02
_SHORTEST_STEP = 0.01

# The stations' appeal is the time of charging elsewhere, in minutes. Below 0, it cuts the price elsewhere instead.
_FREE_ELSEWHERE = -1.0
_MOST_APPEAL = 1e6


class _Observation(NamedTuple):
    """The two figures that are fitted."""

    energy_mwh: float
    elasticity: float


def calibrate_choice(
    net: Net, road: Road, price: float | pd.DataFrame, *, energy_mwh: float, elasticity: float
) -> ChargingChoice:
    """Find the choice under which drivers charge the observed energy at the observed prices, with that elasticity.

    The energy sets what charging elsewhere costs: its time, and where that reaches 0 its price. The elasticity sets
    `elsewhere_dispersion`. The rest comes from the road's present choice; without one, charging elsewhere has the
    stations' mean price. Net and road stay as they are: pass the result to `update_demand`.

    Parameters
    ----------
    price
        A number or a period x station DataFrame, per MWh.
    energy_mwh
        What all stations sold over the study's periods.
    elasticity
        The percent by which that changes when all their prices rise by 1%, such as -0.76.
    """
    wanted = _Observation(
        checks.number(energy_mwh, "energy_mwh", checks.POSITIVE),
        checks.number(elasticity, "elasticity", checks.Range("a number below 0, such as -0.76", high=0)),
    )
    inputs, prices, start = _read_study(net, road, price)
    drivers = ChoosingDrivers(_with_choice(inputs, start))
    reachable_mwh = _reachable_mwh(drivers)
    _refuse_impossible_energy(inputs, wanted.energy_mwh, reachable_mwh)

    fit = _Fit(inputs, prices, start, wanted, reachable_mwh)
    option = start
    for _ in range(_ROUNDS):
        traffic = drivers.respond(prices, _GAP)
        found = fit.observe(traffic)
        if np.allclose(found, wanted, rtol=_TOLERANCE, atol=0):
            return _as_choice(option)
        option = fit.solve_at_road_costs(drivers, traffic, found)
        drivers = ChoosingDrivers(_with_choice(inputs, option))

    wanted_mwh, found_mwh = _told_apart(wanted.energy_mwh, found.energy_mwh)
    wanted_elasticity, found_elasticity = _told_apart(wanted.elasticity, found.elasticity)
    raise InputError(
        f"The fit to {wanted_mwh} MWh at an elasticity of {wanted_elasticity} did not settle: after {_ROUNDS} rounds "
        f"on the road it gave {found_mwh} MWh at {found_elasticity}, and both must hold within {_TOLERANCE:.3%}. "
        "Check both figures, and the capacity_vph of the roads that EVs crowd."
    )


def _read_study(net: Net, road: Road, price: float | pd.DataFrame) -> tuple[TrafficInputs, Floats, Elsewhere]:
    """Return the validated traffic, the prices as an array, and the choice from which the fit starts."""
    settings = demand_arguments(road)
    if any("choice" in ev_class for ev_class in settings["ev_classes"] or ()):
        raise InputError("Some EV classes have a choice of their own, and one choice is fitted for all. Remove theirs.")
    choice = settings["choice"] or {"elsewhere_price_per_mwh": 1}
    choosing_road = copy.copy(road)
    choosing_road.graph = {"demand": road.graph["demand"] | {"choice": choice}}
    inputs = read_traffic_inputs(choosing_road, read_stations(net), times=profile_times(net))
    if not len(inputs.stations) or not inputs.ev_vph.any():
        raise InputError("There is nothing to fit without stations and EV trips. Add both.")
    prices = inputs.stations.array(price, "price", inputs.demand.clock, checks.POSITIVE)
    start = inputs.demand.classes.elsewhere[0]
    if not settings["choice"]:
        start = start._replace(price_per_mwh=start.price_per_mwh * prices.mean())
    return inputs, prices, start


def _with_choice(inputs: TrafficInputs, option: Elsewhere) -> TrafficInputs:
    demand = inputs.demand
    classes = demand.classes._replace(elsewhere=[option] * len(demand.classes.names))
    return replace(inputs, demand=replace(demand, classes=classes))


def _as_choice(option: Elsewhere) -> ChargingChoice:
    price = option.price_per_mwh
    return ChargingChoice(
        elsewhere_price_per_mwh=price.tolist() if np.ptp(price) else float(price[0]),
        elsewhere_time_min=float(option.time_min),
        station_dispersion=float(option.station_dispersion),
        elsewhere_dispersion=float(option.dispersion),
    )


def _reachable_mwh(drivers: ChoosingDrivers) -> float:
    """Return the energy of the EV trips that have a route through some station within their range."""
    pairs = drivers.pairs
    classes = drivers.inputs.demand.classes
    reachable_mw = 0.0
    for usable, share, charge_mwh in zip(drivers.legs.usable, classes.share, classes.energy_mwh):
        legs = pairs.legs(usable)
        # All periods have the same links, so the first stands for them.
        is_on_way = legs.to_station[0, pairs.origin] & legs.onward[0, pairs.destination]
        reachable_mw += share * charge_mwh * pairs.vph[:, is_on_way.any(axis=1)].sum()
    return drivers.inputs.demand.period_h * reachable_mw


def _refuse_impossible_energy(inputs: TrafficInputs, energy_mwh: float, reachable_mwh: float) -> None:
    demand = inputs.demand
    mwh_per_vph = demand.period_h * demand.classes.mean_energy_mwh
    needed_mwh = inputs.ev_vph.sum() * mwh_per_vph
    capacity_mwh = demand.n_periods * inputs.stations["capacity_vph"].sum() * mwh_per_vph
    more_reach = "Check the stations' road_node and the links' directions"
    if inputs.lengths_m is not None:
        more_reach = "Raise range_km, or add stations nearer to the origins"
    for most_mwh, limit, remedy in (
        (needed_mwh, "all EV trips together need", "Raise ev_vph, since some drivers always charge elsewhere"),
        (reachable_mwh, "the EV trips that can reach a station need", more_reach),
        (capacity_mwh, "the stations can deliver", "Add chargers"),
    ):
        if energy_mwh >= most_mwh:
            given, most = _told_apart(energy_mwh, most_mwh)
            raise InputError(
                f"energy_mwh is {given}, but {limit} only {most} MWh, and it must be below that. {remedy}."
            )


def _told_apart(given: float, other: float) -> tuple[str, str]:
    """Format the user's figure in full, and another with enough digits to show on which side of it that lies."""
    given_text = f"{given:.12g}"
    for digits in range(3, 13):
        other_text = f"{other:.{digits}g}"
        if "e+" not in other_text and abs(float(other_text) - other) < 0.1 * abs(given - other):
            break
    return given_text, other_text


class _Fit:
    """The search for a choice at fixed road costs.

    Each search begins where the last one ended, since far trials cost many Newton steps on the queues.
    """

    # These belong to one round, and `solve_at_road_costs` sets them.
    _drivers: ChoosingDrivers
    _legs_min: Floats
    _last_choices: Choices
    _road_effect: _Observation  # what the road's own response adds to both figures
    _options: dict[float, Elsewhere | None]  # by the logarithm of the dispersion

    def __init__(
        self, inputs: TrafficInputs, price: Floats, start: Elsewhere, wanted: _Observation, reachable_mwh: float
    ) -> None:
        self._inputs = inputs
        self._price = price
        self._start = start
        self._wanted = wanted
        self._reachable_mwh = reachable_mwh
        self._charge_cost = float(price.mean()) * inputs.demand.classes.mean_energy_mwh
        self._last_appeal = 0.0
        self._last_log_dispersion: float | None = None

    def observe(self, response: Choices | ChoiceEquilibrium) -> _Observation:
        """Return the energy that these drivers charge, and its elasticity to all prices at once."""
        load_mw = max(response.load_mw.sum(), 1e-300)
        gradient = response.price_gradient(np.ones(self._price.shape))
        return _Observation(self._inputs.demand.period_h * load_mw, (gradient * self._price).sum() / load_mw)

    def solve_at_road_costs(self, drivers: ChoosingDrivers, at: ChoiceEquilibrium, found: _Observation) -> Elsewhere:
        """Find the choice that fits at this equilibrium's road costs, aiming off by the road's own effect.

        `found` is what the equilibrium gives. The search walks along the logarithm of the dispersion until the wanted
        elasticity is bracketed.
        """
        self._drivers = drivers
        self._legs_min = drivers.legs.on_all_legs(at.leg_min, np.inf)
        self._last_choices = at.choices
        self._road_effect = _Observation(*np.subtract(found, self.observe(at.choices)))
        self._options = {}
        excess_response = functools.cache(self._excess_response)

        least, most = np.log(self._charge_cost * np.array([_SHARPEST, _SOFTEST]))
        if self._last_log_dispersion is None:
            here = float(np.clip(self._plain_logit_log_dispersion(), least, most))
            step = _LONGEST_STEP
        else:
            here = self._last_log_dispersion
            step = _STEP_FROM_LAST_FIT
        while np.isnan(excess_response(here)) and here > least:
            here = max(here - 1, least)

        excess = excess_response(here)
        step = np.copysign(step, excess)
        while abs(step) > _SHORTEST_STEP and least <= here + step <= most and not np.isnan(excess):
            next_excess = excess_response(here + step)
            if np.isnan(next_excess):
                step /= 2
            elif next_excess * excess > 0:
                here += step
                excess = next_excess
                step = np.clip(2 * step, -_LONGEST_STEP, _LONGEST_STEP)
            else:
                option = self._option_with_energy(brentq(excess_response, here, here + step, xtol=_ROOT_TOLERANCE))
                if option is None:
                    break
                self._last_log_dispersion = float(np.log(option.dispersion))
                return option
        raise InputError(self._refusal(self._option_with_energy(here), excess, is_softest=here + step > most))

    def _plain_logit_log_dispersion(self) -> float:
        """Guess from a binary logit without queues, whose elasticity is -(1 - share) x cost / dispersion."""
        demand = self._inputs.demand
        served_share = self._wanted.energy_mwh / (demand.period_h * self._inputs.ev_vph.sum())
        served_share /= demand.classes.mean_energy_mwh
        return np.log(self._charge_cost * max(1 - served_share, 1e-3) / -self._wanted.elasticity)

    def _option(self, appeal: float, log_dispersion: float) -> Elsewhere:
        dispersion = np.exp(log_dispersion)
        return Elsewhere(
            price_per_mwh=self._start.price_per_mwh * (1 + min(appeal, 0)),
            time_min=max(appeal, 0),
            station_dispersion=min(self._start.station_dispersion, dispersion),
            dispersion=dispersion,
        )

    def _respond(self, option: Elsewhere) -> Choices:
        model = FixedRoad(_with_choice(self._inputs, option), self._drivers.pairs, self._legs_min, 0.0)
        self._last_choices = model.settle(self._price, _GAP, self._last_choices.assumed_vph)
        return self._last_choices

    def _excess_response(self, log_dispersion: float) -> float:
        """Return how much more elastic than wanted the drivers are who charge the energy; NaN if there are none."""
        option = self._option_with_energy(log_dispersion)
        if option is None:
            return np.nan
        return self._wanted.elasticity - self._road_effect.elasticity - self.observe(self._respond(option)).elasticity

    def _option_with_energy(self, log_dispersion: float) -> Elsewhere | None:
        """Return the choice of this dispersion that gives the energy; None if free charging elsewhere leaves more."""
        if log_dispersion not in self._options:
            appeal = self._find_appeal(log_dispersion)
            self._options[log_dispersion] = None if appeal is None else self._option(appeal, log_dispersion)
        return self._options[log_dispersion]

    def _find_appeal(self, log_dispersion: float) -> float | None:
        @functools.cache
        def excess_mwh(appeal: float) -> float:
            sold_mw = self._respond(self._option(appeal, log_dispersion)).load_mw.sum()
            return self._inputs.demand.period_h * sold_mw + self._road_effect.energy_mwh - self._wanted.energy_mwh

        here = self._last_appeal
        step = -1.0 if excess_mwh(here) > 0 else 1.0
        there = max(here + step, _FREE_ELSEWHERE)
        while step * excess_mwh(there) < 0:
            if there == _FREE_ELSEWHERE:
                return None
            if there > _MOST_APPEAL:
                wanted, sold = _told_apart(self._wanted.energy_mwh, self._wanted.energy_mwh + excess_mwh(there))
                raise InputError(
                    f"energy_mwh is {wanted}, but drivers who react this little charge only {sold} MWh, even if "
                    f"charging elsewhere takes {there:,.0f} minutes. Raise ev_vph, or check both figures."
                )
            here = there
            step *= 4
            there = max(here + step, _FREE_ELSEWHERE)
        self._last_appeal = brentq(excess_mwh, here, there, xtol=_ROOT_TOLERANCE)
        return self._last_appeal

    def _refusal(self, nearest: Elsewhere | None, excess: float, *, is_softest: bool) -> str:
        """Say why no choice fits. `nearest` came closest, and is more elastic than wanted by `excess`."""
        energy, reachable = _told_apart(self._wanted.energy_mwh, self._reachable_mwh)
        if nearest is None:
            return (
                f"The stations sell more than {energy} MWh even if charging elsewhere is free and takes no time. "
                "Lower ev_vph or the stations' attraction."
            )
        served_share = self._wanted.energy_mwh / self._reachable_mwh
        if excess > 0 and is_softest:
            cause = "Even drivers who hardly mind the cost react more: give an elasticity farther from 0"
        elif excess > 0:
            cause = "So few of the EV trips charge that they would react more: lower ev_vph"
        elif self._elasticity_at_fixed_waits(nearest) <= self._wanted.elasticity:
            cause = "The queues fill up again as drivers leave, which limits the response: add chargers"
        elif served_share > 0.5:
            cause = (
                f"That is all but {100 * (1 - served_share):.2g}% of the {reachable} MWh that the EV trips within "
                "reach of a station need, so too few drivers are close to charging elsewhere: raise ev_vph"
            )
        else:
            cause = "Even drivers who all take their cheapest option react less: give an elasticity nearer to 0"
        wanted, reached = _told_apart(self._wanted.elasticity, self._wanted.elasticity - excess)
        return f"At {energy} MWh, no choice has an elasticity of {wanted}; the nearest is {reached}. {cause}."

    def _elasticity_at_fixed_waits(self, option: Elsewhere) -> float:
        choices = self._respond(option)
        gradient = choices.price_gradient_at_fixed_waits(np.ones(self._price.shape))
        return float((gradient * self._price).sum() / choices.load_mw.sum())

"""Fitting a `ChargingChoice` to what was observed."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace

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

_GAP, _TOLERANCE = 1e-9, 1e-5
_SHARPEST, _SOFTEST = 0.002, 200.0  # the dispersion, as a share of what one charge costs
_ROUNDS = 12  # of renewing the road's costs


def calibrate_choice(
    net: Net, road: Road, price: float | pd.DataFrame, *, energy_mwh: float, elasticity: float
) -> ChargingChoice:
    """The choice under which drivers charge the observed energy at the observed prices, with that elasticity.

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
    energy_mwh = checks.number(energy_mwh, "energy_mwh", checks.POSITIVE)
    elasticity = checks.number(elasticity, "elasticity", checks.Range("a number below 0, such as -0.76", high=0))
    settings, twin = demand_arguments(road), copy.copy(road)
    if any("choice" in kind for kind in settings["ev_classes"] or ()):
        raise InputError("Some EV classes have a choice of their own, and one choice is fitted for all. Remove theirs.")
    twin.graph = {"demand": road.graph["demand"] | {"choice": settings["choice"] or {"elsewhere_price_per_mwh": 1}}}
    inputs = read_traffic_inputs(twin, read_stations(net), times=profile_times(net))
    if not len(inputs.stations) or not inputs.ev_vph.any():
        raise InputError("There is nothing to fit without stations and EV trips. Add both.")
    prices = inputs.stations.array(price, "price", inputs.demand.clock, checks.POSITIVE)
    first = inputs.demand.classes.elsewhere[0]
    fit = _Fit(
        inputs,
        prices,
        first if settings["choice"] else first._replace(price_per_mwh=first.price_per_mwh * prices.mean()),
    )
    fit.refuse_energy(energy_mwh)

    wanted = np.array([energy_mwh, elasticity])
    option = fit.start
    for _ in range(_ROUNDS):
        drivers = ChoosingDrivers(fit.inputs_with(option))
        traffic = drivers.respond(prices, _GAP)
        if np.allclose(found := fit.figures(traffic), wanted, rtol=_TOLERANCE, atol=0):
            level = option.price_per_mwh
            return ChargingChoice(float(level[0]) if not np.ptp(level) else level.tolist(), *map(float, option[1:]))
        # At fixed road costs the fit is cheap. It aims off by what the road's own answer adds.
        option = fit.solve(drivers, traffic, energy_mwh, elasticity, found - fit.figures(traffic.choices))
    raise InputError(
        f"No choice gives {energy_mwh:g} MWh at an elasticity of {elasticity:g} on this road; the nearest gave "
        f"{found[0]:.4g} MWh at {found[1]:.3g}. Check both figures, and the roads that EVs crowd."
    )


class _Fit:
    def __init__(self, inputs: TrafficInputs, price: Floats, start: Elsewhere) -> None:
        self._inputs, self._price, self.start = inputs, price, start
        self._charge_cost = float(price.mean()) * inputs.demand.classes.mean_energy_mwh
        # Each search begins where the last one ended, since far trials cost many steps on the queues.
        self._appeal, self._log_dispersion = 0.0, np.nan

    def inputs_with(self, option: Elsewhere) -> TrafficInputs:
        demand = self._inputs.demand
        classes = demand.classes._replace(elsewhere=[option] * len(demand.classes.names))
        return replace(self._inputs, demand=replace(demand, classes=classes))

    def figures(self, response: Choices | ChoiceEquilibrium) -> Floats:
        """The energy and the elasticity."""
        load_mw = max(response.load_mw.sum(), 1e-300)
        by_price = (response.price_gradient(np.ones(self._price.shape)) * self._price).sum()
        return np.array([self._inputs.demand.period_h * load_mw, by_price / load_mw])

    def refuse_energy(self, energy_mwh: float) -> None:
        demand, stations = self._inputs.demand, self._inputs.stations
        for vph, words, remedy in (
            (self._inputs.ev_vph.sum(), "all EV trips together need", "Raise ev_vph"),
            (demand.n_periods * stations["capacity_vph"].sum(), "the stations can deliver", "Add chargers"),
        ):
            if energy_mwh >= (most_mwh := vph * demand.period_h * demand.classes.mean_energy_mwh):
                raise InputError(f"energy_mwh is {energy_mwh:g}, but {words} only {most_mwh:.4g} MWh. {remedy}.")

    def _option(self, appeal: float, dispersion: float) -> Elsewhere:
        """`appeal` is the time elsewhere in minutes; below 0 it takes off the price, which is gone at -1."""
        price = self.start.price_per_mwh * (1 + min(appeal, 0))
        return Elsewhere(price, max(appeal, 0), min(self.start.station_dispersion, dispersion), dispersion)

    def solve(
        self, drivers: ChoosingDrivers, at: ChoiceEquilibrium, energy_mwh: float, elasticity: float, by_road: Floats
    ) -> Elsewhere:
        """`by_road` is what the road's answer adds to both figures."""
        legs_min, near = drivers.legs.on_all_legs(at.leg_min, np.inf), at.choices

        def respond(option: Elsewhere) -> Choices:
            nonlocal near
            model = FixedRoad(self.inputs_with(option), drivers.pairs, legs_min, 0.0)
            near = model.settle(self._price, 1e-9, near.assumed_vph)
            return near

        @functools.cache
        def with_energy(log_dispersion: float) -> Elsewhere | None:
            """None if even free charging elsewhere leaves the stations too much."""

            @functools.cache
            def surplus_mwh(appeal: float) -> float:
                sold_mw = respond(self._option(appeal, np.exp(log_dispersion))).load_mw.sum()
                return self._inputs.demand.period_h * sold_mw + by_road[0] - energy_mwh

            here, step = self._appeal, -1.0 if surplus_mwh(self._appeal) > 0 else 1.0
            while step * surplus_mwh(there := max(here + step, -1.0)) < 0:
                if there == -1:
                    return None
                if there > 1e6:
                    raise InputError(
                        f"Too few EV trips reach a station to charge {energy_mwh:.4g} MWh. Check range_km."
                    )
                here, step = there, 4 * step
            self._appeal = brentq(surplus_mwh, here, there, xtol=1e-7)
            return self._option(self._appeal, np.exp(log_dispersion))

        @functools.cache
        def too_elastic(log_dispersion: float) -> float:
            option = with_energy(log_dispersion)
            return np.nan if option is None else elasticity - by_road[1] - self.figures(respond(option))[1]

        # From the last answer or else the plain logit's, walk until the elasticity is bracketed.
        served = energy_mwh / (self._inputs.demand.period_h * self._inputs.ev_vph.sum())
        served /= self._inputs.demand.classes.mean_energy_mwh
        least, most = np.log(self._charge_cost * np.array([_SHARPEST, _SOFTEST]))
        here = float(np.clip(np.log(self._charge_cost * max(1 - served, 1e-3) / -elasticity), least, most))
        here = here if np.isnan(self._log_dispersion) else self._log_dispersion
        while np.isnan(miss := too_elastic(here)) and here > least:
            here = max(here - 1, least)
        step = np.copysign(0.5 if np.isnan(self._log_dispersion) else 0.02, miss)
        while abs(step) > 0.01 and least <= here + step <= most and not np.isnan(miss):
            if np.isnan(next_miss := too_elastic(here + step)):
                step /= 2
            elif next_miss * miss > 0:
                here, miss, step = here + step, next_miss, np.clip(2 * step, -0.5, 0.5)
            elif option := with_energy(brentq(too_elastic, here, here + step, xtol=1e-7)):
                self._log_dispersion = float(np.log(option.dispersion))
                return option
        cause = (
            "The queues fill up again as drivers leave, which limits the response: add chargers, or raise ev_vph"
            if miss < 0
            else "So few of the EV trips charge that they would react more: lower ev_vph"
        )
        reached = "" if np.isnan(miss) else f"; the nearest is {elasticity - miss:.3g}"
        raise InputError(f"At {energy_mwh:.4g} MWh, no choice has an elasticity of {elasticity:.3g}{reached}. {cause}.")

"""The traffic equilibrium as tables."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import ConvergenceWarning, InputError, warn
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.choice.equilibrium import Equilibrium

_ELASTICITY_GAP = 1e-12  # only a tight equilibrium tells used routes from unused ones
_TRUSTED_RESIDUAL = 1e-5


@dataclass(eq=False, repr=False)
class TrafficResult:
    """The drivers' equilibrium: where and when they travel and charge.

    Attributes
    ----------
    links
        A row per link and period: from_node, to_node, key, period, flow_vph (without the base flow),
        base_flow_vph and time_min.
    price, load_mw, station_flow_vph, station_time_min
        Tables of period x station.
    class_load_mw
        A table of (EV class, period) x station.
    elsewhere_vph
        The EV trips that charge elsewhere, by preferred period. Only a `ChargingChoice` allows that.
    totals
        Sums over the horizon: driving_h, charging_h, shifted_trips, ev_trips, charging_cost, toll_cost,
        shift_cost and surplus.
    relative_gap, gaps, converged
        The last gap, the gap after each search for routes, and whether it met the target.
    time
        When each period starts, or None without a clock.
    synthetic_trips
        Whether the trips came from `make_trips`.
    """

    links: pd.DataFrame
    price: pd.DataFrame
    load_mw: pd.DataFrame
    class_load_mw: pd.DataFrame
    station_flow_vph: pd.DataFrame
    station_time_min: pd.DataFrame
    totals: pd.Series
    relative_gap: float
    gaps: pd.Series
    converged: bool
    elsewhere_vph: pd.Series = field(default_factory=pd.Series)
    time: pd.DatetimeIndex | None = None
    synthetic_trips: bool = False
    _equilibrium: Equilibrium | None = field(default=None, compare=False)
    _tight: Equilibrium | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        n_periods, n_stations = self.load_mw.shape
        return (
            f"<TrafficResult: {len(self.links) // n_periods} links, {n_stations} stations, "
            f"{n_periods} periods, relative gap {self.relative_gap:.1e}"
            f"{', synthetic trips' if self.synthetic_trips else ''}>"
        )

    def elasticity(self) -> pd.DataFrame:
        """Return d load_mw / d price, with loads down the rows and prices across, both by (period, station).

        At a kink, where a route is about to come into use or drop out, this is the derivative of the
        piece in which idle links and stations stay idle and used ones stay in use.
        """
        axis = pd.MultiIndex.from_product([self.load_mw.index, self.load_mw.columns])
        return pd.DataFrame(self._trusted(self._exact().elasticity()), axis, axis)

    def load_change(self, price_change: float | pd.DataFrame) -> pd.DataFrame:
        """Return the first-order change of `load_mw` for a change of prices, without forming the matrix."""
        change = self._exact().load_change(self._array(price_change, "price_change"))
        return pd.DataFrame(self._trusted(change), self.load_mw.index, self.load_mw.columns)

    def price_gradient(self, load_weight: float | pd.DataFrame) -> pd.DataFrame:
        """Return the gradient of sum(load_weight x load_mw) with respect to all prices, from one adjoint solve."""
        gradient = self._exact().price_gradient(self._array(load_weight, "load_weight"))
        return pd.DataFrame(self._trusted(gradient), self.load_mw.index, self.load_mw.columns)

    def _array(self, values: float | pd.DataFrame, what: str) -> Floats:
        inputs = self._exact().state.problem.inputs
        return inputs.stations.array(values, what, inputs.demand.clock)

    def _exact(self) -> Equilibrium:
        """Return the equilibrium, solved tightly enough for derivatives."""
        if self._equilibrium is None:
            raise InputError(
                "A result read from disk holds no routes, so it has no elasticities. "
                "Call run_traffic_assignment(road, net, result.price) for them."
            )
        if self.load_mw.empty:
            raise InputError("There are no stations, and so no elasticities. Pass a net with stations.")
        if self._tight is None:
            self._tight = self._equilibrium.tightened(_ELASTICITY_GAP)
        return self._tight

    def _trusted(self, values: Floats) -> Floats:
        """Pass derivatives on, with a warning if their linear systems were not solved well."""
        residual = self._exact().worst_residual
        if residual > _TRUSTED_RESIDUAL:
            warn(
                f"The elasticities are inexact (residual {residual:.0e}). Loads may jump at these prices; "
                "a larger dispersion makes them smooth.",
                ConvergenceWarning,
            )
        return values


def tabulate(traffic: Equilibrium, gap: float) -> TrafficResult:
    """Turn an equilibrium into tables. It counts as converged if its relative gap is at most `gap`."""
    inputs = traffic.state.problem.inputs
    stations = inputs.stations
    classes = inputs.demand.classes
    periods = pd.RangeIndex(len(traffic.price), name="period")
    class_mw = traffic.class_vph * classes.energy_mwh[:, None, None]
    class_axis = pd.MultiIndex.from_product([classes.names, periods], names=["ev_class", "period"])
    return TrafficResult(
        links=_link_table(traffic.state),
        price=stations.frame(traffic.price),
        load_mw=stations.frame(traffic.load_mw),
        class_load_mw=pd.DataFrame(class_mw.reshape(len(class_axis), len(stations)), class_axis, stations.names),
        station_flow_vph=stations.frame(traffic.station_vph),
        station_time_min=stations.frame(traffic.station_min),
        totals=totals(traffic),
        relative_gap=float(traffic.relative_gap),
        gaps=pd.Series(traffic.gaps, name="relative_gap").rename_axis("search"),
        converged=bool(traffic.relative_gap <= gap),
        elsewhere_vph=pd.Series(traffic.elsewhere_vph, periods, name="elsewhere_vph"),
        time=inputs.demand.clock.time,
        synthetic_trips=bool(inputs.demand.synthetic),
        _equilibrium=traffic,
    )


def _link_table(state: Assignment) -> pd.DataFrame:
    links = state.problem.inputs.links
    layout = state.problem.layout
    nodes = pd.Series(links.nodes).to_numpy()
    return pd.DataFrame(
        {
            "from_node": np.tile(nodes[links.tail], layout.n_periods),
            "to_node": np.tile(nodes[links.head], layout.n_periods),
            "key": np.tile(pd.Series(links.keys).to_numpy(), layout.n_periods),
            "period": np.repeat(np.arange(layout.n_periods), layout.n_links),
            "flow_vph": state.flow[: layout.first_queue],
            "base_flow_vph": links.values["base_flow_vph"].ravel(),
            "time_min": state.link_min,
        }
    )


def totals(traffic: Equilibrium) -> pd.Series:
    """Sum the drivers' hours, trips, payments and surplus over the horizon."""
    state = traffic.state
    demand = state.problem.inputs.demand
    link_vph = state.flow[: len(state.link_min)]
    shifted_vph, periods_shifted = traffic.shifts()
    per_hour = {
        "driving_h": link_vph @ state.link_min / 60,
        "charging_h": (traffic.station_vph * traffic.station_min).sum() / 60,
        "shifted_trips": shifted_vph,
        "ev_trips": traffic.station_vph.sum(),
        "charging_cost": (traffic.price * traffic.load_mw).sum(),
        "toll_cost": link_vph @ state.problem.travel.toll,
        "shift_cost": demand.shift_cost * periods_shifted,
    }
    sums = pd.Series(per_hour, name="total") * demand.period_h
    sums["surplus"] = traffic.surplus
    return sums

"""The traffic equilibrium as tables."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_cpts._checks import Floats, listed
from pp_cpts.errors import ConvergenceWarning, InputError, warn
from pp_cpts.traffic.assignment.curves import TANGENT_FROM
from pp_cpts.traffic.assignment.sensitivity import Sensitivity
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.choice.cheapest import Response

_ELASTICITY_GAP = 1e-12


@dataclass(eq=False, repr=False)
class TrafficResult:
    """Where and when drivers travel and charge.

    Attributes
    ----------
    links
        A row per link and period: from_node, to_node, key, period, flow_vph (without the base flow),
        base_flow_vph and time_min.
    price, load_mw, station_flow_vph, station_time_min
        Period x station.
    class_load_mw
        (EV class, period) x station.
    totals
        Over the horizon: driving_h, charging_h, shifted_trips, ev_trips, charging_cost, toll_cost,
        shift_cost and surplus.
    relative_gap, gaps, converged
        The last gap, the gap after each search for routes, and whether it met the target.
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
    _state: Assignment | None = field(default=None, compare=False)
    _sensitivity: Sensitivity | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        n_periods, n_stations = self.load_mw.shape
        return (
            f"<TrafficResult: {len(self.links) // n_periods} links, {n_stations} stations, "
            f"{n_periods} periods, relative gap {self.relative_gap:.1e}>"
        )

    def elasticity(self) -> pd.DataFrame:
        """d load_mw / d price: loads down the rows and prices across, both by (period, station).

        At a kink, where a route is about to come into use or drop out, this is the derivative of the
        piece in which idle links and stations stay idle and used ones stay in use.
        """
        sensitivity = self._exact_sensitivity()
        axis = pd.MultiIndex.from_product([self.load_mw.index, self.load_mw.columns])
        return pd.DataFrame(self._trusted(sensitivity.derivatives()[0]), axis, axis)

    def load_change(self, price_change: float | pd.DataFrame) -> pd.DataFrame:
        """The first-order change of `load_mw` for a change of prices, without forming the matrix."""
        change = self._exact_sensitivity().load_change(self._array(price_change, "price_change"))
        return pd.DataFrame(self._trusted(change), self.load_mw.index, self.load_mw.columns)

    def price_gradient(self, load_weight: float | pd.DataFrame) -> pd.DataFrame:
        """The gradient of sum(load_weight x load_mw) with respect to all prices, from one adjoint solve."""
        gradient = self._exact_sensitivity().price_gradient(self._array(load_weight, "load_weight"))
        return pd.DataFrame(self._trusted(gradient), self.load_mw.index, self.load_mw.columns)

    def _array(self, values: float | pd.DataFrame, what: str) -> Floats:
        assert self._state is not None
        return self._state.problem.stations.array(values, what, len(self.load_mw))

    def _exact_sensitivity(self) -> Sensitivity:
        if self._state is None:
            raise InputError(
                "A result read from disk holds no routes, so it has no elasticities. "
                "Call run_traffic_assignment(road, net, result.price) for them."
            )
        if self.load_mw.empty:
            raise InputError("There are no stations, and so no elasticities. Pass a net with stations.")
        if self._sensitivity is None:
            # Only a tight equilibrium tells used routes from unused ones.
            state = self._state.fork()
            if state.relative_gap > _ELASTICITY_GAP:
                state.solve(state.price, _ELASTICITY_GAP)
            self._sensitivity = Sensitivity(state)
        return self._sensitivity

    def _trusted(self, values: Floats) -> Floats:
        assert self._sensitivity is not None
        if self._sensitivity.worst_residual > 1e-5:
            warn(
                f"The elasticities are inexact (residual {self._sensitivity.worst_residual:.0e}). Loads may "
                "jump at these prices; a dispersion above 0 in set_demand makes them smooth.",
                ConvergenceWarning,
            )
        return values


def tabulate(response: Response, gap: float) -> TrafficResult:
    state = response.state
    problem, layout = state.problem, state.problem.layout
    stations, demand = problem.stations, problem.demand
    queues = slice(layout.first_queue, layout.first_charge)
    class_mw = state.flow[problem.charges].reshape(problem.class_shape) * demand.class_energy_mwh[:, None, None]
    class_axis = pd.MultiIndex.from_product([demand.class_names, range(layout.n_periods)], names=["ev_class", "period"])
    return TrafficResult(
        links=_link_table(state),
        price=stations.frame(state.price),
        load_mw=stations.frame(response.load_mw),
        class_load_mw=pd.DataFrame(class_mw.reshape(len(class_axis), len(stations)), class_axis, stations.names),
        station_flow_vph=stations.frame(state.flow[queues].reshape(state.price.shape)),
        station_time_min=stations.frame(state.arc_min[queues].reshape(state.price.shape)),
        totals=_totals(response),
        relative_gap=float(state.relative_gap),
        gaps=pd.Series(state.gaps, name="relative_gap").rename_axis("search"),
        converged=bool(state.relative_gap <= gap),
        _state=copy.copy(state),
    )


def _link_table(state: Assignment) -> pd.DataFrame:
    links, layout = state.problem.links, state.problem.layout
    nodes = pd.Series(links.nodes).to_numpy()
    return pd.DataFrame(
        {
            "from_node": np.tile(nodes[links.tail], layout.n_periods),
            "to_node": np.tile(nodes[links.head], layout.n_periods),
            "key": np.tile(pd.Series(links.keys).to_numpy(), layout.n_periods),
            "period": np.repeat(np.arange(layout.n_periods), layout.n_links),
            "flow_vph": state.flow[: layout.first_queue],
            "base_flow_vph": links.values["base_flow_vph"].ravel(),
            "time_min": state.arc_min[: layout.first_queue],
        }
    )


def _totals(response: Response) -> pd.Series:
    state = response.state
    problem, layout, info = state.problem, state.problem.layout, state.routes.info
    hours = state.flow[: layout.first_charge] * state.arc_min[: layout.first_charge] / 60
    route_vph = state.routes.share * state.trip_vph[info["trip"]]
    periods_shifted = np.abs(info["period"] - problem.travel.trips["period"][info["trip"]])
    per_hour = {
        "driving_h": hours[: layout.first_queue].sum(),
        "charging_h": hours[layout.first_queue :].sum(),
        "shifted_trips": route_vph[periods_shifted > 0].sum(),
        "ev_trips": state.flow[problem.charges].sum(),
        "charging_cost": (response.price * response.load_mw).sum(),
        "toll_cost": state.flow[: layout.first_queue] @ problem.travel.toll,
        "shift_cost": layout.shift_cost * route_vph @ periods_shifted,
    }
    totals = pd.Series(per_hour, name="total") * problem.demand.period_h
    totals["surplus"] = response.surplus
    return totals


def doubts_about(result: TrafficResult) -> list[str]:
    """Warnings about loads that are computed correctly but may mislead."""
    assert result._state is not None
    stations, demand = result._state.problem.stations, result._state.problem.demand
    saturation = result.station_flow_vph / stations["capacity_vph"]
    beyond, doubts = saturation > TANGENT_FROM, []
    if beyond.any(axis=None):
        doubts.append(
            f"The stations {listed(stations.names[beyond.any()])} run at up to {saturation.max(axis=None):.0%} "
            f"of their capacity in periods {listed(beyond.index[beyond.any(axis=1)])}. Above "
            f"{TANGENT_FROM:.0%} their queue time lies on a tangent, which understates it. Raise capacity_vph."
        )
    has_equal_prices = (np.diff(np.sort(result.price.to_numpy(), axis=1)) == 0).any()
    if np.ptp(demand.class_energy_mwh) > 0 and not demand.dispersion and has_equal_prices:
        doubts.append(
            "EV classes that charge different amounts can trade places between stations of equal price, so "
            "the split of load among those stations may not be unique. A dispersion above 0 makes it so."
        )
    return doubts

"""The convex programme (2) over link flows in cvxpy. It shares no code with the package's solver."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd

UNIT_VPH = 100.0


class ConvexProgramme:
    """One commodity per trip row and vehicle class, with a column per period and two layers for EVs."""

    def __init__(self, net, road, price):
        settings = road.graph["demand"]
        self.settings, self.stations, self.price = settings, net.evcs, price[net.evcs["name"]].to_numpy()
        self.n_periods, self.road = len(settings["profile"]), road
        self.edges = list(nx.MultiDiGraph(road).edges(keys=True, data=True))
        self.node = {node: position for position, node in enumerate(road)}
        self.incidence = np.zeros((len(road), len(self.edges)))
        for position, (tail, head, _, _) in enumerate(self.edges):
            self.incidence[self.node[tail], position] += 1
            self.incidence[self.node[head], position] -= 1
        self.constraints, self.minutes = [], 0
        self.link_flow = self.station_flow = self.load = 0
        for trip in settings["trips"].itertuples():
            self._add_gasoline(trip)
            for kind in settings["ev_classes"] or [{"share": 1}]:
                (self._add_choosing if (settings | kind).get("choice") else self._add_electric)(trip, settings | kind)
        objective = self.minutes + self._link_integrals() + self._station_integrals()
        self.problem = cp.Problem(cp.Minimize(objective / 100), self.constraints)

    def solve(self, tolerance=1e-10):
        self.problem.solve(solver="CLARABEL", tol_gap_rel=tolerance, tol_gap_abs=tolerance, tol_feas=tolerance)
        flows = pd.DataFrame(
            UNIT_VPH * self.link_flow.value, pd.MultiIndex.from_tuples([edge[:3] for edge in self.edges])
        )
        return pd.DataFrame(UNIT_VPH * self.load.value.T, columns=self.stations["name"]), flows

    def _attribute(self, name, default=None):
        return np.array([np.broadcast_to(edge[3].get(name, default), self.n_periods) for edge in self.edges], float)

    def _at(self, node):
        return np.eye(len(self.node))[:, [self.node[node]]]

    def _layer(self, balance, start, time_value):
        flow = cp.Variable((len(self.edges), self.n_periods), nonneg=True)
        barred = [not self.road.nodes[edge[0]].get("through", True) and edge[0] != start for edge in self.edges]
        self.constraints += [(self.incidence @ flow)[1:] == balance[1:], *[flow[np.array(barred)] == 0] * any(barred)]
        self.link_flow += flow
        self.minutes += 60 / time_value * cp.sum(cp.multiply(self._attribute("toll", 0), flow))

    def _departures(self, wanted, n_options, time_value):
        """Flows by option and departure period, and for each preferred period by option."""
        departing, by_preference = 0, []
        for period, vph in enumerate(wanted):
            shift = np.abs(np.arange(self.n_periods) - period)
            window = np.eye(self.n_periods)[shift <= self.settings["max_shift"]]
            split = cp.Variable((n_options, len(window)), nonneg=True)
            self.constraints.append(cp.sum(split) == vph / UNIT_VPH)
            self.minutes += 60 / time_value * self.settings["shift_cost"] * cp.sum(split @ (window @ shift))
            departing += split @ window
            by_preference.append(cp.sum(split, axis=1))
        return departing, by_preference

    def _add_gasoline(self, trip):
        time_value = self.settings["value_of_time_per_h"]
        departing, _ = self._departures(trip.gv_vph * np.array(self.settings["profile"]), 1, time_value)
        self._layer((self._at(trip.origin) - self._at(trip.destination)) @ departing, trip.origin, time_value)

    def _add_electric(self, trip, kind):
        time_value = kind["value_of_time_per_h"]
        deviation = self.price.mean(axis=1) / np.array(kind["reference_price_per_mwh"]) - 1
        scale = np.maximum(1 - np.array(kind["price_sensitivity"]) * deviation, 0) * kind["profile"]
        charging, by_preference = self._departures(trip.ev_vph * kind["share"] * scale, len(self.stations), time_value)
        if kind["dispersion"]:
            self.minutes -= 60 / time_value * kind["dispersion"] * cp.sum(cp.entr(cp.hstack(by_preference)))
        self._add_visits(trip, kind, charging)

    def _add_choosing(self, trip, kind):
        """The nested logit is the optimum of three entropies: of the options, of those served, and of the others."""
        choice, time_value = kind["choice"], kind["value_of_time_per_h"]
        near, far = choice["station_dispersion"], choice["elsewhere_dispersion"]
        elsewhere, charging = cp.Variable(self.n_periods, nonneg=True), 0
        money = choice["elsewhere_time_min"] * time_value / 60
        money += np.broadcast_to(choice["elsewhere_price_per_mwh"], self.n_periods) * kind["energy_kwh"] / 1000
        money = money @ elsewhere - far * cp.sum(cp.entr(elsewhere))
        for period, factor in enumerate(kind["profile"]):
            shift = np.abs(np.arange(self.n_periods) - period)
            window = np.eye(self.n_periods)[shift <= kind["max_shift"]]
            split = cp.Variable((len(self.stations), len(window)), nonneg=True)
            self.constraints.append(
                cp.sum(split) + elsewhere[period] == trip.ev_vph * kind["share"] * factor / UNIT_VPH
            )
            money += kind["shift_cost"] * cp.sum(split @ (window @ shift))
            money -= near * cp.sum(cp.entr(split)) + (far - near) * cp.entr(cp.sum(split))
            charging += split @ window
        self.minutes += 60 / time_value * money
        direct = (self._at(trip.origin) - self._at(trip.destination)) @ elsewhere[None]
        self._layer(direct, trip.origin, time_value)
        self._add_visits(trip, kind, charging)

    def _add_visits(self, trip, kind, charging):
        time_value, energy_mwh = kind["value_of_time_per_h"], kind["energy_kwh"] / 1000
        sites = np.hstack([self._at(node) for node in self.stations["road_node"]])
        self._layer((self._at(trip.origin) - sites) @ charging, trip.origin, time_value)
        self._layer((sites - self._at(trip.destination)) @ charging, None, time_value)
        money = energy_mwh * self.price.T - self.stations[["attraction"]].to_numpy()
        self.minutes += 60 / time_value * cp.sum(cp.multiply(money, charging))
        self.station_flow += charging
        self.load += energy_mwh * charging

    def _link_integrals(self):
        free, capacity = self._attribute("free_flow_min"), self._attribute("capacity_vph") / UNIT_VPH
        power, weight = self._attribute("bpr_power", 4), free * self._attribute("bpr_b", 0.15) * capacity
        use = (self.link_flow + self._attribute("base_flow_vph", 0) / UNIT_VPH) / capacity
        total = cp.sum(cp.multiply(free, self.link_flow))
        for exponent in np.unique(power):
            total += (weight / (power + 1))[power == exponent] @ cp.power(use[power == exponent], exponent + 1)
        return total

    def _station_integrals(self):
        time, factor, capacity = (
            np.tile(self.stations[[name]].to_numpy(), self.n_periods)
            for name in ("charging_time_min", "queue_factor", "capacity_vph")
        )
        curved, straight = (cp.Variable(time.shape, nonneg=True) for _ in range(2))
        self.constraints += [curved + straight == self.station_flow / (capacity / UNIT_VPH), curved <= 0.95]
        queue = -curved - cp.log(1 - curved) + 19 * straight + 200 * cp.square(straight)
        return cp.sum(cp.multiply(time, self.station_flow) + cp.multiply(time * factor * capacity / UNIT_VPH, queue))

"""The greedy search for the measures that keep some power flows within their limits.

Every overloaded element gets the cheapest measure that carries its flow. Then the worst voltage gets the measure that
gains most for its money, and so on until neither step finds one. At last, all that is not needed is pruned.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.taps import with_taps
from pp_cpts.grid.reading.feeder import Feeder, build_feeder
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.reinforcement.measures import Catalogue, Measure, Place
from pp_cpts.planning.worst import Limit, largest_excesses, limits_in, stacked

Measures = dict[Place, Measure]
_LEAST_GAIN_PU = 2e-5  # of voltage, for which a measure is worth a trial
_LIGHTER = 0.8  # the share of its load that a power flow without a solution keeps in the next attempt
_MOST_LIGHTENINGS = 20


class Reinforced(NamedTuple):
    """The power flows under some measures. One without a solution is shown at a lighter load too."""

    measures: Measures
    broken: pd.DataFrame  # each limit's worst row
    vm_pu: Floats  # row x node
    feeders: list[Feeder]  # by row
    utilisation: pd.Series  # by place: the highest of its thermal limit

    @property
    def limits(self) -> set[Limit]:
        """The limits that are broken."""
        return set(limits_in(self.broken))

    @property
    def broken_voltages(self) -> pd.DataFrame:
        return self.broken[self.broken["element"] == "bus"]

    @property
    def overloaded(self) -> list[Place]:
        rows = self.broken[self.broken["limit"] == "max_loading_percent"]
        return list(zip(rows["element"], rows["index"]))

    def measure_at(self, place: Place) -> Measure:
        return self.measures.get(place, Measure.none_at(place))


class Reinforcer:
    """The search on one net, for one set of snapshots."""

    def __init__(self, net: Net, catalogue: Catalogue, snapshots: Snapshots) -> None:
        self._net = net
        self._catalogue = catalogue
        self._snapshots = snapshots
        self._tried: set[Measure] = set()

    def search(self) -> Reinforced:
        state = self._under({})
        while (better := self._thermal_step(state) or self._voltage_step(state)) is not None:
            state = better
        while (cheaper := self._pruned(state)) is not state:
            state = cheaper
        return state

    def _under(self, measures: Measures) -> Reinforced:
        """Solve the power flows on the net with these measures."""
        case = replace(self._snapshots.case, net=self._catalogue.applied(self._net, measures.values()))
        if case.taps:
            case = with_taps(case, case.taps)
        else:
            case = replace(case, feeders=[build_feeder(case.net)] * case.n_periods)
        operation, violations = _solved_or_lightened(replace(self._snapshots, case=case))
        ends = case.feeder.rated.assign(utilisation=np.nan_to_num(operation.loading).max(axis=0))
        utilisation = ends.groupby(["element", "index"])["utilisation"].max()
        return Reinforced(measures, largest_excesses(violations), operation.vm_pu, case.feeders, utilisation)

    def _strong_enough(self, state: Reinforced, place: Place) -> list[Measure]:
        """List the options whose rating carries what flows through the element."""
        needed_rating = state.utilisation.get(place, 0.0) * state.measure_at(place).rating
        return [measure for measure in self._catalogue.options(place) if measure.rating >= needed_rating]

    def _thermal_step(self, state: Reinforced) -> Reinforced | None:
        """Give every overloaded element its cheapest untried measure, if any has one."""
        chosen: Measures = {}
        for place in state.overloaded:
            # The strongest may still do, once the others have lowered the losses or taken over some flow.
            strongest = sorted(self._catalogue.options(place), key=lambda measure: -measure.rating)[:1]
            candidates = self._strong_enough(state, place) or strongest
            untried = [measure for measure in candidates if measure not in self._tried]
            if untried:
                chosen[place] = untried[0]
        self._tried.update(chosen.values())
        return self._under(state.measures | chosen) if chosen else None

    def _voltage_step(self, state: Reinforced) -> Reinforced | None:
        """Add the first untried measure that brings the voltages nearer to their band, if there is one."""
        has_collapse = state.broken["excess"].max() == np.inf  # then the voltages are those of a lighter load
        excess_pu = state.broken_voltages["excess"].sum()
        for violation in state.broken_voltages.to_dict("records"):
            for measure in self._ranked_for_voltage(state, violation):
                self._tried.add(measure)
                trial = self._under(state.measures | {measure.place: measure})
                if has_collapse or trial.broken_voltages["excess"].sum() < excess_pu:
                    return trial
        return None

    def _ranked_for_voltage(self, state: Reinforced, violation: dict[Any, Any]) -> list[Measure]:
        """Rank the untried measures by how much of a voltage's excess each is expected to cure for its money."""
        merit: dict[Measure, tuple[float, float]] = {}
        for place, drop_pu in _drops_on_the_way(state, violation):
            present = state.measure_at(place)
            for measure in self._strong_enough(state, place):
                gain_pu = drop_pu * (1 - measure.impedance / present.impedance)
                if gain_pu > _LEAST_GAIN_PU and measure not in self._tried:
                    extra_investment = max(measure.investment - present.investment, 1e-9)
                    merit[measure] = min(gain_pu, violation["excess"]) / extra_investment, gain_pu
        return sorted(merit, key=merit.__getitem__, reverse=True)

    def _pruned(self, state: Reinforced) -> Reinforced:
        """Drop each measure, or swap it for a cheaper one, wherever that breaks no further limit."""
        for measure in sorted(state.measures.values(), key=lambda measure: -measure.investment):
            others = {place: other for place, other in state.measures.items() if place != measure.place}
            options = self._strong_enough(state, measure.place)
            cheaper = [option for option in options if option.investment < measure.investment]
            stiffest = sorted(cheaper, key=lambda option: option.impedance)[:1]
            swaps = [others | {measure.place: option} for option in dict.fromkeys(cheaper[:1] + stiffest)]
            for measures in [others, *swaps]:
                trial = self._under(measures)
                if trial.limits <= state.limits:
                    state = trial
                    break
        return state


def _solved_or_lightened(snapshots: Snapshots) -> tuple[Operation, pd.DataFrame]:
    """Solve the power flows and list their broken limits.

    One without a solution is lightened until it has one, since only then does it show where the grid is weak.
    """
    operation = snapshots.operation()
    at_full_load = snapshots.violations(operation)
    lightened = snapshots
    for _ in range(_MOST_LIGHTENINGS):
        is_unsolved = np.isnan(operation.vm_pu[:, :1])
        if not is_unsolved.any():
            break
        lightened = lightened.scaled(np.where(is_unsolved, _LIGHTER, 1))
        operation = lightened.operation()
    if lightened is snapshots:
        return operation, at_full_load
    return operation, stacked([at_full_load, lightened.violations(operation)])


def _drops_on_the_way(state: Reinforced, violation: dict[Any, Any]) -> list[tuple[Place, float]]:
    """Estimate how much each element adds to a bus's broken voltage, in pu.

    That is the drop across it, times its share of the supply to that bus. In a radial grid the share is 1 or 0.
    """
    feeder = state.feeders[violation["period"]]
    vm_pu = state.vm_pu[violation["period"]]
    network = feeder.network
    conductance = 1 / np.abs(network.impedance)
    is_at_bus = np.arange(network.n_nodes) == feeder.circuit.node_of_bus[violation["index"]]
    share = conductance * (network.incidence.T @ network.potentials(conductance, is_at_bus.astype(float)))
    by_branch_pu = share * (vm_pu[network.from_node] / np.abs(network.ratio) - vm_pu[network.to_node])
    if violation["limit"] != "min_vm_pu":
        by_branch_pu = -by_branch_pu
    by_element_pu = np.append(by_branch_pu, 0)[feeder.branch_of_member]  # the 0 is for those in no branch
    places = zip(feeder.circuit.branches["element"], feeder.circuit.branches["index"])
    return [(place, drop_pu) for place, drop_pu in zip(places, by_element_pu.tolist()) if drop_pu > _LEAST_GAIN_PU]

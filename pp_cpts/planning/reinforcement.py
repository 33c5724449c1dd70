"""Choosing the measures that keep some power flows within their limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.taps import with_taps
from pp_cpts.grid.reading.feeder import Feeder, build_feeder
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.measures import Catalogue, Measure
from pp_cpts.planning.worst import LIMIT

Measures = dict[tuple[str, int], Measure]
_LEAST_GAIN_PU, _LIGHTER, _MOST_LIGHTENINGS = 2e-5, 0.8, 20


class Checked(NamedTuple):
    """The power flows under some measures. One without a solution is shown at a lighter load too."""

    measures: Measures
    broken: pd.DataFrame  # each limit's worst row
    vm_pu: Floats
    feeders: list[Feeder]
    use: pd.Series  # by element and index: its highest share of its limit

    @property
    def limits(self) -> set[tuple[Any, ...]]:
        return set(self.broken[LIMIT].itertuples(index=False, name=None))

    @property
    def voltages(self) -> pd.DataFrame:
        return self.broken[self.broken["element"] == "bus"]


class Reinforcer:
    def __init__(self, net: Net, catalogue: Catalogue, snapshots: Snapshots) -> None:
        self._net, self._catalogue, self._snapshots = net, catalogue, snapshots

    def plan(self) -> Checked:
        """Thermal limits first and then voltages, until neither finds a measure. Then all that is unneeded goes."""
        state, tried = self.checked({}), set[Measure]()
        while (better := self._thermal_step(state, tried) or self._voltage_step(state, tried)) is not None:
            state = better
        while (cheaper := self._pruned(state)) is not state:
            state = cheaper
        return state

    def checked(self, measures: Measures) -> Checked:
        case = replace(self._snapshots.case, net=self._catalogue.applied(self._net, measures.values()))
        case = (
            with_taps(case, case.taps)
            if case.taps
            else replace(case, feeders=[build_feeder(case.net)] * case.n_periods)
        )
        snapshots = replace(self._snapshots, case=case)
        operation = snapshots.operation()
        tables = [snapshots.violations(operation)]
        for _ in range(_MOST_LIGHTENINGS):
            if not (is_unsolved := np.isnan(operation.vm_pu[:, :1])).any():
                break
            share = np.where(is_unsolved, _LIGHTER, 1)
            snapshots = snapshots.scaled(share)
            tables[1:] = [snapshots.violations(operation := snapshots.operation())]
        broken = pd.concat([own for own in tables if len(own)] or tables[:1])
        broken = broken.sort_values("excess", ascending=False, kind="stable").drop_duplicates(LIMIT, ignore_index=True)
        rated = case.feeder.rated.assign(use=np.nan_to_num(operation.loading).max(axis=0))
        return Checked(
            measures, broken, operation.vm_pu, case.feeders, rated.groupby(["element", "index"])["use"].max()
        )

    def _enough(self, state: Checked, place: tuple[str, int]) -> list[Measure]:
        """The options whose rating carries what flows there now."""
        needed = state.use.get(place, 0.0) * (state.measures[place].rating if place in state.measures else 1)
        return [own for own in self._catalogue.options(*place) if own.rating >= needed]

    def _thermal_step(self, state: Checked, tried: set[Measure]) -> Checked | None:
        chosen: Measures = {}
        for place in state.broken.query("limit == 'max_loading_percent'")[["element", "index"]].itertuples(False, None):
            # The strongest may still do, once the others have lowered the losses or taken over some flow.
            strongest = sorted(self._catalogue.options(*place), key=lambda own: -own.rating)[:1]
            if measure := next((own for own in self._enough(state, place) or strongest if own not in tried), None):
                chosen[place] = measure
        tried.update(chosen.values())
        return self.checked(state.measures | chosen) if chosen else None

    def _voltage_step(self, state: Checked, tried: set[Measure]) -> Checked | None:
        for row in state.voltages.to_dict("records"):
            for measure in self._for_voltage(state, row, tried):
                tried.add(measure)
                trial = self.checked(state.measures | {measure.place: measure})
                has_collapse = state.broken["excess"].max() == np.inf  # then voltages are those of a lighter load
                if has_collapse or trial.voltages["excess"].sum() < state.voltages["excess"].sum():
                    return trial
        return None

    def _for_voltage(self, state: Checked, row: dict[Any, Any], tried: set[Measure]) -> list[Measure]:
        """By what each gains for its money, from the drop along the ways that supply the bus."""
        feeder, vm_pu = state.feeders[row["period"]], state.vm_pu[row["period"]]
        network, conductance = feeder.network, 1 / np.abs(feeder.network.impedance)
        at_bus = np.arange(network.n_nodes) == feeder.circuit.node_of_bus[row["index"]]
        share = conductance * (network.incidence.T @ network.potentials(conductance, at_bus.astype(float)))
        drop_pu = share * (vm_pu[network.from_node] / np.abs(network.ratio) - vm_pu[network.to_node])
        drop_pu = np.append(drop_pu if row["limit"] == "min_vm_pu" else -drop_pu, 0)[feeder.branch_of_member]
        members, worth = feeder.circuit.branches[["element", "index"]].assign(drop_pu=drop_pu), {}
        for element, index, own_pu in members[drop_pu > _LEAST_GAIN_PU].itertuples(False, None):
            present = state.measures.get((element, index), Measure(element, index, None, 0, 0, 1, 1))
            for measure in self._enough(state, present.place):
                gain_pu = own_pu * (1 - measure.impedance / present.impedance)
                if gain_pu > _LEAST_GAIN_PU and measure not in tried:
                    dearer = max(measure.investment - present.investment, 1e-9)
                    worth[measure] = min(gain_pu, row["excess"]) / dearer, gain_pu
        return sorted(worth, key=worth.__getitem__, reverse=True)

    def _pruned(self, state: Checked) -> Checked:
        """Each measure goes, or gives way to a cheaper one, if that breaks no further limit."""
        for measure in sorted(state.measures.values(), key=lambda own: -own.investment):
            others = {place: own for place, own in state.measures.items() if place != measure.place}
            cheaper = [own for own in self._enough(state, measure.place) if own.investment < measure.investment]
            stiffest = sorted(cheaper, key=lambda own: own.impedance)[:1]
            for change in [{}, *({measure.place: own} for own in dict.fromkeys(cheaper[:1] + stiffest))]:
                if (trial := self.checked(others | change)).limits <= state.limits:
                    state = trial
                    break
        return state

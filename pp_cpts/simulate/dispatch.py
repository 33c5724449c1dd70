"""The cheapest dispatch of a day for a given draw, checked by pandapower's power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, listed
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.findings import Finding
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.runpp import run_power_flows
from pp_cpts.grid.limits.taps import with_settled_taps
from pp_cpts.grid.limits.utilisation import GridLimits, Readings
from pp_cpts.grid.limits.violations import POWER_TOLERANCE, VOLTAGE_TOLERANCE_PU, violations_of
from pp_cpts.grid.opf.dispatch import Dispatch, Opf
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.support import element_name
from pp_cpts.simulate.flows import Flows

_UNMODELLED_OPTIONS = ("distributed_slack", "tdpf")
_INVENTED_PU = 1e-5  # from here on, a loss that the relaxation invents is more than the solver's rounding
_BRANCHES_NAMED = 5


class AcCheck(NamedTuple):
    """What `pp.runpp` makes of our own power flow."""

    readings: Readings
    mismatch_pu: float  # the largest difference in a voltage
    agrees: bool

    @classmethod
    def of(cls, case: GridCase, operation: Operation) -> AcCheck:
        readings = run_power_flows(case, operation)
        node_of_bus = case.feeder.circuit.node_of_bus.to_numpy()
        difference_pu = np.abs(readings["bus", "vm_pu"].to_numpy() - operation.vm_pu[:, node_of_bus])
        mismatch_pu = float(np.nan_to_num(difference_pu[:, node_of_bus >= 0], nan=np.inf).max())
        return cls(
            readings, mismatch_pu, mismatch_pu <= VOLTAGE_TOLERANCE_PU and _feeds_alike(case, operation, readings)
        )


def _feeds_alike(case: GridCase, operation: Operation, readings: Readings) -> bool:
    """Compare the sum of the sources and gens, since pandapower splits the power of units at one bus its own way."""
    network = case.feeder.network
    if (network.follows_voltage & network.is_root).any():
        return True  # pandapower reports a slack's power without the voltage dependence of the loads at its bus
    generators = ["ext_grid", "gen"]
    fed_mw = sum(readings[element, "p_mw"].sum(axis=1) for element in generators)
    modelled_mw = operation.unit_power.real[:, case.injections.units["element"].isin(generators)].sum(axis=1)
    return bool(np.abs(fed_mw - modelled_mw).max() <= POWER_TOLERANCE * case.base_mva)


@dataclass(frozen=True)
class CheckedDispatch:
    """One scenario's dispatch, its AC check, and the flows that a run keeps of both."""

    opf: Opf  # with the taps that the draw brings about
    dispatch: Dispatch
    ac: AcCheck
    flows: Flows

    @classmethod
    def of(cls, opf: Opf, dispatch: Dispatch, limits: GridLimits) -> CheckedDispatch:
        ac = AcCheck.of(opf.case, dispatch.operation)
        return cls(opf, dispatch, ac, Flows.of(opf.case, dispatch.operation, limits, ac.readings))

    @classmethod
    def cheapest(cls, opf: Opf, draw_mw: Floats, limits: GridLimits) -> CheckedDispatch:
        opf = with_settled_taps(opf, draw_mw)
        return cls.of(opf, opf.dispatch(draw_mw), limits)

    def doubts(self) -> list[Finding]:
        """List what speaks against the dispatch, beside its broken limits."""
        texts = [self.dispatch.doubt] if self.dispatch.doubt else []
        if not self.ac.agrees:
            texts.append(
                f"The dispatch is not AC-feasible, so its cost and DLMPs are not real: {self._disagreement()}."
            )
        by_a_hair = np.flatnonzero(self.opf.holds_penalty(self.dispatch) & ~self.flows.is_broken)
        if len(by_a_hair):
            texts.append(
                f"The DLMPs of periods {numbered(by_a_hair, self.opf.case.time)} hold a penalty, and are no "
                "marginal costs: a limit is broken by less than the AC check notices. "
                "Lower the load a little, or widen the limit."
            )
        return [Finding.caution(text) for text in texts]

    def fails_without_charging(self) -> bool:
        idle_mw = np.zeros_like(self.dispatch.operation.load_mw)
        opf = with_settled_taps(self.opf, idle_mw)
        return not violations_of(opf.case, opf.operation(idle_mw)).empty

    def inexactness_in_words(self) -> str:
        """Say where the relaxation does what no real grid would."""
        case = self.opf.case
        assert self.dispatch.relaxed is not None
        invented_pu = self.dispatch.relaxed.invented_pu
        periods = np.flatnonzero(invented_pu.sum(axis=1) > _INVENTED_PU)
        if not len(periods):
            return "the relaxation steers power around a loop, or burns it in a storage"
        peak_pu = invented_pu.max(axis=0)
        branches = [
            branch for branch in np.argsort(-peak_pu)[:_BRANCHES_NAMED] if peak_pu[branch] > peak_pu.max() / 100
        ]
        members = case.feeder.circuit.branches[["element", "index"]]
        names = [
            element_name(case.net, *members[case.feeder.branch_of_member == branch].iloc[0]) for branch in branches
        ]
        return f"the relaxation invents losses in periods {numbered(periods, case.time)}, at {', '.join(names)}"

    def _disagreement(self) -> str:
        case = self.opf.case
        unsolved = np.flatnonzero(self.ac.readings["bus", "vm_pu"].isna().all(axis=1))
        cause = f"pp.runpp differs from the model by {self.ac.mismatch_pu:.1e} pu"
        if len(unsolved):
            cause = f"pp.runpp does not converge in periods {numbered(unsolved, case.time)}"
        options = [name for name in _UNMODELLED_OPTIONS if case.feeder.circuit.options.get(name)]
        if options:
            cause += f", under the net's options {listed(options)}, which only pp.runpp follows"
        return cause

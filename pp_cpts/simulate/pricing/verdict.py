"""Everything that speaks against a result, and its status."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import ConvergenceWarning
from pp_cpts.core.findings import Fault, Status
from pp_cpts.grid.limits.violations import describe_violations
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.options import Inputs, Options
from pp_cpts.market.progress import Progress
from pp_cpts.simulate.dispatch import doubts_about as grid_doubts
from pp_cpts.simulate.dispatch import fails_without_charging
from pp_cpts.simulate.pricing.grid import GridAudit
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.traffic.choice.doubts import doubts_about
from pp_cpts.traffic.choice.equilibrium import Equilibrium

_CLOSE_CALL = 0.4  # of the tolerated regret; four times the effort found up to 2.5 times the regret
_DLMP_TOLERANCE = 5e-3  # of the mean DLMP


def judge(result: PricingResult, market: Compiled, traffic: Equilibrium, grid: GridAudit, progress: Progress) -> None:
    options, faults = market.options, list(progress.faults)
    if not result.traffic.converged:
        cause = f"the traffic equilibrium only reached a gap of {result.traffic.relative_gap:.0e}"
        faults.append(Fault(Status.TRAFFIC_GAP, cause))
    faults += [*_dlmp_faults(result, options, faults), *_grid_faults(result, options, grid.supply)]
    if (floor := grid.supply.objective.min_profit) is not None and result.dso_profit < floor:
        cause = f"the DSO's profit of {result.dso_profit:,.2f} stays below its floor of {floor:,.2f}"
        faults.append(Fault(Status.BELOW_PROFIT_FLOOR, cause))
    regrets = _regret_faults(result, market.inputs)
    if options.method != "aem":  # its published stop rule never claimed an equilibrium, so its regret is a remark
        faults, regrets = faults + regrets, []
    faults.sort(key=lambda fault: list(Status).index(fault.status))
    result.status, result.converged = faults[0].status if faults else Status.CONVERGED, not faults
    for fault in faults:
        result._note(fault.message(), ConvergenceWarning)
    for remark in [
        *(fault.message(is_decisive=False) for fault in regrets),
        *_remarks(result, market),
        *progress.remarks,
    ]:
        result._note(remark, None)
    if result.cycle_violations is not None:
        lines = describe_violations(result.cycle_violations, result.time)
        result._note(f"Along the operators' cycle the grid's limits are broken:\n{lines}")
    for doubts in [
        doubts_about(traffic, in_game=True),
        *map(grid_doubts, grid.supply.opfs, grid.dispatches, grid.results),
    ]:
        for doubt in doubts:
            result._note(doubt)


def _remarks(result: PricingResult, market: Compiled) -> Iterator[str]:
    """What a reader should know, though nothing is wrong."""
    game, names, price = market.truth.game, result.price.columns, result.price.to_numpy()
    if result.converged and market.drivers.has_kinks and (result.regret > _CLOSE_CALL * result.epsilon).any():
        yield "The regret is close to its tolerance, and a higher effort may find more than that."
    if how := market.inputs.traffic.demand.synthetic:
        yield f"The trips are synthetic, from {how}. They are no counts of real traffic."
    if (outside := ((price < game.low) | (price > game.high)).any(axis=0)).any():
        yield f"The regulated prices of {listed(names[outside])} leave the bounds, which bind only free operators."
    pv_mw = market.inputs.cases[0].equipment.pv_mw
    if len(pv_mw) * game.period_h >= 18 and (steady := (pv_mw.min(axis=0) > 0) & (np.ptp(pv_mw, axis=0) == 0)).any():
        yield f"The PV of {listed(names[steady])} yields the same by day and night. Give pv_mw a profile."


def _dlmp_faults(result: PricingResult, options: Options, faults: list[Fault]) -> list[Fault]:
    if options.rule != "dlmp" or options.method == "aem" or faults or not result.violations.empty:
        return []
    weights = result.scenarios["weight"]
    dlmp = sum(weight * result.grids[name].dlmp[result.stations["bus"]].to_numpy() for name, weight in weights.items())
    apart = np.abs(result.tariff.to_numpy() - dlmp).max()
    if apart <= _DLMP_TOLERANCE * max(np.abs(dlmp).mean(), 1e-3 * result.price.max(axis=None)):
        return []
    cause = f"the tariffs did not settle on the DLMPs of the load that they cause, and differ by up to {apart:,.2f}"
    return [Fault(Status.STOP_RULE_MISSED, cause)]


def _regret_faults(result: PricingResult, inputs: Inputs) -> list[Fault]:
    excess = (result.regret / result.epsilon).dropna()
    if excess.empty or excess.max() <= 1:
        return []
    player, demand = excess.idxmax(), inputs.traffic.demand
    gain = f"{player} could still gain {result.regret[player]:,.2f}, where {result.epsilon[player]:,.2f} is tolerated"
    if result.cycle is None:
        return [Fault(Status.NO_EQUILIBRIUM, f"these prices are no equilibrium: {gain}")]
    remedy = (
        "A larger station_dispersion" if demand.can_decline else "A ChargingChoice, or more dispersion, in set_demand"
    )
    cause = (
        f"no pure equilibrium was found. At the prices returned, {gain}. Where a small price cut wins many drivers, "
        "as when queues are short and stations alike, operators undercut each other until one does better by "
        f"raising its price, and the cycle starts again. {remedy} softens that competition and often restores an "
        "equilibrium"
    )
    return [Fault(Status.NO_EQUILIBRIUM, cause)]


def _grid_faults(result: PricingResult, options: Options, supply: Supply) -> list[Fault]:
    if result.violations.empty:
        real = all(grid.exact for grid in result.grids.values())
        return [] if real else [Fault(Status.AC_MISMATCH, "the AC power flow does not confirm the dispatch")]
    fails_alone = any(
        fails_without_charging(opf, result.draw_mw.to_numpy())
        for opf, grid in zip(supply.opfs, result.grids.values())
        if not grid.violations.empty
    )
    lead = "no tariff was found that keeps the grid's limits. The smallest violation found is"
    cause = (
        f"{lead if options.rule == 'optimal' else 'this tariff overloads the grid'}:\n"
        f"{describe_violations(result.violations, result.time)}\n"
        f"The net {'fails even' if fails_alone else 'holds'} with no charging. See result.violations"
    )
    return [Fault(Status.LIMITS_BROKEN, cause)]

"""Everything that speaks against a day's result, or that its reader should know."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.findings import Finding, Status, as_sentence
from pp_cpts.grid.limits.words import describe_violations
from pp_cpts.market.compile import Compiled
from pp_cpts.market.options import Options
from pp_cpts.simulate.dispatch import CheckedDispatch
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.traffic.choice.doubts import doubts_about
from pp_cpts.traffic.choice.equilibrium import Equilibrium

_CLOSE_CALL = 0.4  # of the tolerated regret; four times the effort found up to 2.5 times the regret
_DLMP_TOLERANCE = 5e-3  # of the mean DLMP
_DAY_AND_NIGHT_H = 18  # a horizon this long holds both


def findings_on(
    result: PricingResult,
    market: Compiled,
    traffic: Equilibrium,
    dispatches: list[CheckedDispatch],
    faults: list[Finding],
) -> list[Finding]:
    """Judge a result. `faults` are those that the search has found already."""
    options = market.options
    findings = [*faults, *_traffic_faults(result)]
    if not findings:
        findings += _dlmp_faults(result, options)
    findings += _grid_faults(result, options, dispatches)
    findings += _profit_faults(result, market)
    findings += _regret_findings(result, market)
    is_converged = not any(finding.is_fault for finding in findings)
    findings += map(Finding.remark, _remarks(result, market, is_converged))
    if result.cycle_violations is not None:
        lines = describe_violations(result.cycle_violations, result.time)
        findings.append(Finding.caution(f"Along the operators' cycle the grid's limits are broken:\n{lines}"))
    findings += map(Finding.caution, doubts_about(traffic, in_game=True))
    for checked in dispatches:
        findings += checked.doubts()
    return findings


def _traffic_faults(result: PricingResult) -> Iterator[Finding]:
    if not result.traffic.converged:
        cause = f"the traffic equilibrium only reached a gap of {result.traffic.relative_gap:.0e}"
        yield Finding.fault(Status.TRAFFIC_GAP, cause)


def _dlmp_faults(result: PricingResult, options: Options) -> Iterator[Finding]:
    if options.rule != "dlmp" or options.method == "aem" or not result.violations.empty:
        return
    on_road = result.traffic.station_flow_vph.columns
    buses = result.stations["bus"][on_road]
    dlmp = sum(
        weight * result.grids[name].dlmp[buses].to_numpy() for name, weight in result.scenarios["weight"].items()
    )
    apart = np.abs(result.tariff[on_road].to_numpy() - dlmp).max()
    if apart > _DLMP_TOLERANCE * max(np.abs(dlmp).mean(), 1e-3 * result.price.max(axis=None)):
        cause = f"the tariffs did not settle on the DLMPs of the load that they cause, and differ by up to {apart:,.2f}"
        yield Finding.fault(Status.STOP_RULE_MISSED, cause)


def _grid_faults(result: PricingResult, options: Options, dispatches: list[CheckedDispatch]) -> Iterator[Finding]:
    violations = result.violations
    if violations.empty:
        if not all(checked.ac.agrees for checked in dispatches):
            yield Finding.fault(Status.AC_MISMATCH, "the AC power flow does not confirm the dispatch")
        return
    lines = describe_violations(violations, result.time)
    if (violations["limit"] == "max_draw_mw").all():
        yield Finding.fault(
            Status.LIMITS_BROKEN,
            f"the grid holds, but drivers want more than a station's max_draw_mw allows, even at its price:\n{lines}\n"
            "Raise that limit or the price that the station may ask, or give it a battery. To close a station, set "
            "in_service=False. See result.violations",
        )
        return
    fails_alone = any(checked.fails_without_charging() for checked in dispatches if not checked.flows.violations.empty)
    lead = "this tariff overloads the grid"
    if options.rule == "optimal":
        lead = "no tariff was found that keeps the grid's limits. The smallest violation found is"
    alone = f"The net {'fails even' if fails_alone else 'holds'} with no charging"
    yield Finding.fault(Status.LIMITS_BROKEN, f"{lead}:\n{lines}\n{alone}. See result.violations")


def _profit_faults(result: PricingResult, market: Compiled) -> Iterator[Finding]:
    floor = market.dso.supply.objective.min_profit
    if floor is not None and result.dso_profit < floor:
        cause = f"the DSO's profit of {result.dso_profit:,.2f} stays below its floor of {floor:,.2f}"
        yield Finding.fault(Status.BELOW_PROFIT_FLOOR, cause)


def _regret_findings(result: PricingResult, market: Compiled) -> Iterator[Finding]:
    excess = (result.regret / result.epsilon).dropna()
    if excess.empty or excess.max() <= 1:
        return
    player = excess.idxmax()
    gain = f"{player} could still gain {result.regret[player]:,.2f}, where {result.epsilon[player]:,.2f} is tolerated"
    cause = f"these prices are no equilibrium: {gain}"
    if result.cycle is not None:
        can_decline = market.inputs.traffic.demand.can_decline
        remedy = "A larger station_dispersion" if can_decline else "A ChargingChoice, or more dispersion, in set_demand"
        cause = (
            f"no pure equilibrium was found. At the prices returned, {gain}. Where a small price cut wins many "
            "drivers, as when queues are short and stations alike, operators undercut each other until one does better "
            f"by raising its price, and the cycle starts again. {remedy} softens that competition and often restores "
            "an equilibrium"
        )
    if market.options.method == "aem":  # its published stop rule never claimed an equilibrium
        yield Finding.remark(as_sentence(cause))
    else:
        yield Finding.fault(Status.NO_EQUILIBRIUM, cause)


def _remarks(result: PricingResult, market: Compiled, is_converged: bool) -> Iterator[str]:
    """List what a reader should know, though nothing is wrong."""
    game = market.truth.game
    names = market.inputs.traffic.stations.names
    if is_converged and market.drivers.has_kinks and (result.regret > _CLOSE_CALL * result.epsilon).any():
        yield "The regret is close to its tolerance, and a higher effort may find more than that."
    synthetic = market.inputs.traffic.demand.synthetic
    if synthetic:
        yield f"The trips are synthetic, from {synthetic}. They are no counts of real traffic."
    price = result.price[names].to_numpy()
    leaves_bounds = ((price < game.low) | (price > game.high)).any(axis=0)
    if leaves_bounds.any():
        outside = listed(names[leaves_bounds])
        yield f"The regulated prices of {outside} leave the bounds, which bind only free operators."
    pv_mw = market.inputs.cases[0].equipment.pv_mw
    is_steady = (pv_mw.min(axis=0) > 0) & (np.ptp(pv_mw, axis=0) == 0)
    if len(pv_mw) * game.period_h >= _DAY_AND_NIGHT_H and is_steady.any():
        yield f"The PV of {listed(names[is_steady])} yields the same by day and night. Give pv_mw a profile."

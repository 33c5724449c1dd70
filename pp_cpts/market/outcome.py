"""From a method's last point to the result: true figures, and an honest verdict."""

from __future__ import annotations

import copy
import platform
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pandas as pd

import pp_cpts
from pp_cpts._budget import OutOfTime
from pp_cpts._checks import listed
from pp_cpts.errors import ConvergenceWarning, SolverError
from pp_cpts.grid.opf import Dispatch
from pp_cpts.grid.powerflow import run_power_flows
from pp_cpts.grid.result import tabulate as tabulate_grid
from pp_cpts.grid.run import doubts_about as grid_doubts
from pp_cpts.grid.run import fails_without_charging
from pp_cpts.grid.violations import describe_violations, own_readings, violations_of
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.figures import Accounts
from pp_cpts.market.methods.dlmp import with_congestion_prices
from pp_cpts.market.methods.record import Outcome, Record
from pp_cpts.market.operators.game import TIGHT_GAP, Game
from pp_cpts.market.operators.regret import stakes
from pp_cpts.market.options import Inputs, Options
from pp_cpts.market.planner import welfare_bound
from pp_cpts.market.result import PricingResult
from pp_cpts.market.verdict import Fault, Status
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.doubts import doubts_about
from pp_cpts.traffic.result import tabulate

_LIBRARIES = ("pandapower", "cvxpy", "clarabel", "numba", "numpy", "scipy", "pandas", "networkx")
_TRUSTED_GAP = 1e4 * TIGHT_GAP
_CLOSE_CALL = 0.4  # of the tolerated regret; four times the effort found up to 2.5 times the regret
_DLMP_TOLERANCE = 5e-3  # of the mean DLMP


def build_result(inputs: Inputs, options: Options, record: Record, dso: Dso, traffic: Equilibrium) -> PricingResult:
    """`traffic` answers the prices of the record's answer, solved tightly."""
    game, stations, tariff, load_mw = record.game, inputs.traffic.stations, record.answer.point.tariff, traffic.load_mw
    schedule = game.schedule(tariff, traffic)
    supply = dso.supply.with_taps_for(schedule.draw_mw)
    dispatches = [opf.dispatch(schedule.draw_mw) for opf in supply.opfs]
    if record.clearing is not None:
        dispatches = with_congestion_prices(dispatches, record.clearing, supply, game.period_h)
    readings = [run_power_flows(opf.case, dispatch.operation) for opf, dispatch in zip(supply.opfs, dispatches)]
    grids = [tabulate_grid(*parts) for parts in zip(supply.opfs, dispatches, readings)]
    accounts = Accounts(supply, supply.with_taps_for(0 * load_mw).best_bill(0 * load_mw).operations)
    operations = [dispatch.operation for dispatch in dispatches]
    figures, scenarios = accounts.figures(tariff, traffic, schedule, operations, readings)
    cycle = _cycle(record, accounts, figures)
    if record.flat is not None:
        flat = (
            figures["dso_profit"] if np.array_equal(record.flat.point.tariff, tariff) else _flat_profit(record, supply)
        )
        figures["gain_over_flat"] = figures["dso_profit"] - flat
        if cycle is not None:
            profits = [flat, *(point.profit for point in record.flat.cycle)]
            is_flat = np.array_equal(record.flat.point.tariff, tariff)
            cycle.loc["gain_over_flat"] = 0.0 if is_flat else cycle.loc["dso_profit"] - [max(profits), min(profits)]

    unbounded = _add_welfare_bound(figures, game, replace(dso, supply=supply), traffic, dispatches)
    station_table = stations.table[["operator", "road_node", "bus"]].assign(
        energy_mwh=game.period_h * load_mw.sum(axis=0),
        profit=(game.earnings(tariff, traffic) + schedule.penalty).sum(axis=0),
    )
    players = pd.Index(game.players, name="player")
    result = PricingResult(
        tariff=stations.frame(tariff),
        price=stations.frame(traffic.price),
        load_mw=stations.frame(load_mw),
        stations=station_table,
        operator_profit=station_table.groupby("operator", sort=False)["profit"].sum(),
        dso_profit=float(figures["dso_profit"]),
        regret=pd.Series(np.nan if record.answer.regret is None else record.answer.regret.gain, players, name="regret"),
        epsilon=pd.Series(options.regret_tolerance * stakes(game.profits(tariff, traffic)), players, name="epsilon"),
        converged=False,
        messages=[],
        figures=figures,
        history=record.history(),
        traffic=tabulate(traffic, _TRUSTED_GAP),
        grids={grid.scenario: grid for grid in grids},
        scenarios=scenarios.assign(ac_feasible=[grid.ac_feasible for grid in grids]),
        settings=copy.deepcopy(vars(options)),
        versions={"pp_cpts": pp_cpts.__version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        traffic_solves=game.demand.n_solves,
        runtime_s=0.0,
        cycle=cycle,
        battery_mwh=stations.frame(schedule.battery_mwh + 0 * load_mw).loc[:, stations["battery_mwh"] > 0],
    )
    _judge(result, inputs, options, record, supply)
    for remark in [*_remarks(result, inputs, record.game), *unbounded]:
        result._note(remark, None)
    doubts = [doubt for parts in zip(supply.opfs, dispatches, grids) for doubt in grid_doubts(*parts)]
    for doubt in [*_about_the_cycle(result, record.answer, supply), *doubts_about(traffic, in_game=True), *doubts]:
        result._note(doubt)
    return result


def _add_welfare_bound(
    figures: pd.Series, game: Game, dso: Dso, traffic: Equilibrium, dispatches: list[Dispatch]
) -> list[str]:
    """Returns the reason if there should be one, and is none."""
    if not isinstance(traffic, ChoiceEquilibrium):
        return []
    bound, reason = np.nan, "no charging load keeps the grid's limits"
    try:
        game.budget.check()
        bound = welfare_bound(game, dso, traffic, dispatches)
    except SolverError as error:
        reason = str(error).rstrip(".")
    except OutOfTime:
        reason = "the run was stopped"
    figures["welfare_bound"], figures["welfare_gap"] = bound, bound - figures["welfare"]
    return [f"There is no welfare_bound, since {reason}."] * bool(np.isnan(bound))


def _remarks(result: PricingResult, inputs: Inputs, game: Game) -> Iterator[str]:
    """What a reader should know, though nothing is wrong."""
    names, pv_mw, price = result.price.columns, inputs.cases[0].equipment.pv_mw, result.price.to_numpy()
    if result.converged and game.demand.has_kinks and (result.regret > _CLOSE_CALL * result.epsilon).any():
        yield "The regret is close to its tolerance, and a higher effort may find more than that."
    if how := inputs.traffic.demand.synthetic:
        yield f"The trips are synthetic, from {how}. They are no counts of real traffic."
    if game.is_regulated and (outside := ((price < game.low) | (price > game.high)).any(axis=0)).any():
        yield f"The regulated prices of {listed(names[outside])} leave the bounds, which bind only free operators."
    if len(pv_mw) * game.period_h >= 18 and (steady := (pv_mw.min(axis=0) > 0) & (np.ptp(pv_mw, axis=0) == 0)).any():
        yield f"The PV of {listed(names[steady])} yields the same by day and night. Give pv_mw a profile."


def _flat_profit(record: Record, supply: Supply) -> float:
    """At the cheapest dispatch, as the answer's is."""
    assert record.flat is not None
    point = record.flat.point
    bill = supply.with_taps_for(point.load_mw).best_bill(point.load_mw, point.bill)
    return point.profit + point.bill.net_cost - bill.net_cost


def _cycle(record: Record, accounts: Accounts, own: pd.Series) -> pd.DataFrame | None:
    def figures(point: Point) -> pd.Series:
        traffic = record.game.demand.respond(point.response.price, 100 * TIGHT_GAP, point.response)
        readings = [
            own_readings(opf.case, operation) for opf, operation in zip(accounts.supply.opfs, point.bill.operations)
        ]
        return accounts.figures(point.tariff, traffic, point.schedule, point.bill.operations, readings)[0]

    if not record.answer.cycle:
        return None
    along = pd.concat([own, *map(figures, record.answer.cycle)], axis=1)
    return pd.DataFrame({"least": along.min(axis=1), "most": along.max(axis=1)})


def _judge(result: PricingResult, inputs: Inputs, options: Options, record: Record, supply: Supply) -> None:
    """Set the status, and say everything that speaks against the result."""
    faults = list(record.faults)
    if not result.traffic.converged:
        cause = f"the traffic equilibrium only reached a gap of {result.traffic.relative_gap:.0e}"
        faults.append(Fault(Status.TRAFFIC_GAP, cause))
    others = [
        *_dlmp_faults(result, options, faults),
        *_regret_faults(result, inputs),
        *_grid_faults(result, options, supply),
    ]
    if (floor := supply.objective.min_profit) is not None and result.dso_profit < floor:
        cause = f"the DSO's profit of {result.dso_profit:,.2f} stays below its floor of {floor:,.2f}"
        others.append(Fault(Status.BELOW_PROFIT_FLOOR, cause))
    # AEM's published stop rule never claimed an equilibrium, so its regret is only reported.
    regrets = [fault for fault in others if fault.status == Status.NO_EQUILIBRIUM and options.method == "aem"]
    faults += [fault for fault in others if fault not in regrets]
    faults.sort(key=lambda fault: list(Status).index(fault.status))
    result.status = faults[0].status if faults else Status.CONVERGED
    result.converged = not faults
    for fault in faults:
        result._note(fault.message(), ConvergenceWarning)
    for fault in regrets:
        result._note(fault.message(is_decisive=False), None)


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


def _about_the_cycle(result: PricingResult, answer: Outcome, supply: Supply) -> list[str]:
    """Only a broken limit is worth a warning of its own. The summary tells the rest."""
    tables = [
        violations_of(opf.case, operation)
        for point in answer.cycle
        for opf, operation in zip(supply.opfs, point.bill.operations)
    ]
    if not (broken := [table for table in tables if len(table)]):
        return []
    worst = (
        pd.concat(broken).sort_values("excess").drop_duplicates(["element", "index", "period", "limit"], keep="last")
    )
    result.cycle_violations = worst.sort_values(["element", "index", "period"], ignore_index=True)
    lines = describe_violations(result.cycle_violations, result.time)
    return [f"Along the operators' cycle the grid's limits are broken:\n{lines}"]

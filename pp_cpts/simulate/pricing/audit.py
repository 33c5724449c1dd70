"""From an answer to the result: the true road, the AC check, the figures, the welfare bound and the verdict."""

from __future__ import annotations

import copy
import platform
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pandas as pd

import pp_cpts
from pp_cpts.core.budget import OutOfTime
from pp_cpts.core.errors import SolverError
from pp_cpts.grid.limits.violations import own_readings
from pp_cpts.market.audit.welfare import welfare_bound
from pp_cpts.market.compile import Compiled
from pp_cpts.market.contracts import is_sheet
from pp_cpts.market.dso.step import Point
from pp_cpts.market.money import Accounts
from pp_cpts.market.operators.game import TIGHT_GAP
from pp_cpts.market.operators.regret import stakes
from pp_cpts.market.progress import Answer, Progress, Snapshot
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.pricing.figures import Tally
from pp_cpts.simulate.pricing.grid import GridAudit, audit_grid, cycle_violations
from pp_cpts.simulate.pricing.verdict import judge
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.result import tabulate

_LIBRARIES = ("pandapower", "cvxpy", "clarabel", "numba", "numpy", "scipy", "pandas", "networkx")
_TRUSTED_GAP = 1e4 * TIGHT_GAP


def versions() -> dict[str, str]:
    own = {"pp_cpts": pp_cpts.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def audit(market: Compiled, progress: Progress) -> PricingResult:
    """Of the progress's answer."""
    progress.announce("AC check")
    answer, game, stations = progress.answer, market.truth.game, market.inputs.traffic.stations
    tariff, traffic = answer.point.tariff, _on_whole_road(market, answer.point, TIGHT_GAP)
    if market.options.method == "gradient" or not progress.rows:
        progress.log("final", Snapshot.of(market.truth.point(tariff, traffic, answer.point.grid), game.period_h))
    schedule, contract = game.schedule(tariff, traffic), replace(market.inputs.contract, tariff=tariff)
    grid, idle_mw = audit_grid(market, answer, schedule.draw_mw), 0 * schedule.draw_mw
    tally = Tally(grid.supply, contract, grid.supply.with_taps_for(idle_mw).least_cost(idle_mw).operations)
    figures, scenarios = tally.figures(traffic, schedule, [own.operation for own in grid.dispatches], grid.readings)
    cycle = _along_cycle(market, answer, tally, figures)
    _add_gain_over_flat(figures, cycle, answer, tally)
    accounts = contract.accounts(traffic, schedule)
    add_welfare_bound(figures, market, traffic, accounts, grid, progress)
    figures["network_revenue"] = figures.pop("network_revenue")  # the figures of earlier formats keep their places
    progress.remarks += contract.notes

    station_table = stations.table[["operator", "road_node", "bus"]].assign(
        energy_mwh=game.period_h * traffic.load_mw.sum(axis=0), profit=accounts.profit
    )
    players, tolerated = pd.Index(game.players, name="player"), stakes(game.profits(tariff, traffic))
    result = PricingResult(
        tariff=stations.frame(tariff),
        price=stations.frame(traffic.price),
        load_mw=stations.frame(traffic.load_mw),
        stations=station_table,
        operator_profit=station_table.groupby("operator", sort=False)["profit"].sum(),
        dso_profit=float(figures["dso_profit"]),
        regret=pd.Series(np.nan if answer.regret is None else answer.regret.gain, players, name="regret"),
        epsilon=pd.Series(market.options.regret_tolerance * tolerated, players, name="epsilon"),
        converged=False,
        messages=[],
        figures=figures,
        history=pd.DataFrame(progress.rows).rename_axis("iteration"),
        traffic=tabulate(traffic, _TRUSTED_GAP),
        grids={own.scenario: own for own in grid.results},
        scenarios=scenarios.assign(ac_feasible=[own.ac_feasible for own in grid.results]),
        settings=copy.deepcopy(vars(market.options)),
        versions=versions(),
        traffic_solves=market.drivers.n_solves,
        runtime_s=0.0,
        cycle=cycle,
        cycle_violations=cycle_violations(market, answer),
        battery_mwh=stations.frame(schedule.battery_mwh + idle_mw).loc[:, stations["battery_mwh"] > 0],
        bills=pd.DataFrame(accounts.bills, stations.names, list(BILL_COLUMNS)),
        wallboxes=contract.wallboxes.table.copy(),
    )
    if is_sheet(market.options.tariff):  # the steps knew only its marginal rates
        final = {f"profit {name}": profit for name, profit in result.operator_profit.items()}
        for name, value in (final | {"dso_profit": result.dso_profit}).items():
            result.history[name] += value - result.history[name].iloc[-1]
    judge(result, market, traffic, grid, progress)
    return result


def _on_whole_road(market: Compiled, point: Point, gap: float) -> Equilibrium:
    game = market.truth.game
    # Only a run that was stopped within its very first solve is spared an exact one.
    unfinished = game.budget if game.budget.spent and point is market.start else None
    price = np.clip(point.response.price, *game.bounds(point.tariff))
    return market.drivers.fork(loads_only=False).respond(price, gap, point.response, unfinished)


def _along_cycle(market: Compiled, answer: Answer, tally: Tally, own: pd.Series) -> pd.DataFrame | None:
    def figures(point: Point) -> pd.Series:
        operations = point.grid.operations
        readings = [own_readings(opf.case, operation) for opf, operation in zip(tally.supply.opfs, operations)]
        return tally.figures(_on_whole_road(market, point, 100 * TIGHT_GAP), point.schedule, operations, readings)[0]

    if not answer.cycle:
        return None
    along = pd.concat([own, *map(figures, answer.cycle)], axis=1)
    return pd.DataFrame({"least": along.min(axis=1), "most": along.max(axis=1)})


def _add_gain_over_flat(figures: pd.Series, cycle: pd.DataFrame | None, answer: Answer, tally: Tally) -> None:
    if answer.flat is None:
        return
    point, gain, along = answer.flat.point, 0.0, np.zeros(2)
    if point is not answer.point:
        draw_mw = point.schedule.draw_mw  # at the cheapest dispatch, as the answer's is
        cheapest = tally.supply.with_taps_for(draw_mw).least_cost(draw_mw, point.grid)
        profits = [point.profit + point.grid.net_cost - cheapest.net_cost, *(own.profit for own in answer.flat.cycle)]
        gain = figures["dso_profit"] - profits[0]
        along = along if cycle is None else cycle.loc["dso_profit"] - [max(profits), min(profits)]
    figures["gain_over_flat"] = gain
    if cycle is not None:
        cycle.loc["gain_over_flat"] = along


def add_welfare_bound(
    figures: pd.Series, market: Compiled, traffic: Equilibrium, accounts: Accounts, grid: GridAudit, progress: Progress
) -> None:
    """Only drivers who can charge elsewhere have one."""
    if not isinstance(traffic, ChoiceEquilibrium):
        return
    bound, reason = np.nan, "no charging load keeps the grid's limits"
    try:
        progress.budget.check()
        bound = welfare_bound(market.truth.game, replace(market.dso, supply=grid.supply), traffic, grid.dispatches)
    except SolverError as error:
        reason = str(error).rstrip(".")
    except OutOfTime:
        reason = "the run was stopped"
    # The planner also counts what goes to others than the three parties: levies, and the energy's sellers.
    supply_cost = grid.supply.cost_of([dispatch.operation for dispatch in grid.dispatches]).net_cost
    bound -= accounts.paid + market.inputs.contract.wallboxes.paid - supply_cost - figures["dso_profit"]
    figures["welfare_bound"], figures["welfare_gap"] = bound, bound - figures["welfare"]
    if np.isnan(bound):
        progress.remarks.append(f"There is no welfare_bound, since {reason}.")

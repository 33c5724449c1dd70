"""From a method's last point to the result: true figures, and an honest verdict."""

from __future__ import annotations

import copy
import platform
from importlib.metadata import version

import numpy as np
import pandas as pd

import pp_cpts
from pp_cpts._checks import Floats
from pp_cpts.grid.result import GridResult, describe_violations
from pp_cpts.grid.run import dispatch_grid, fails_without_charging
from pp_cpts.market.dso.objective import Objective, extra_costs, risk_weights
from pp_cpts.market.methods.record import Record
from pp_cpts.market.operators.game import TIGHT_GAP
from pp_cpts.market.options import Inputs, Options
from pp_cpts.market.result import PricingResult
from pp_cpts.traffic.choice.cheapest import Response
from pp_cpts.traffic.result import doubts_about, tabulate

_LIBRARIES = ("pandapower", "cvxpy", "clarabel", "numba", "numpy", "scipy", "pandas", "networkx")
NOT_CONVERGED, NO_EQUILIBRIUM = "Not converged", "these prices are no equilibrium"
_TRUSTED_GAP = 1e4 * TIGHT_GAP


def build_result(inputs: Inputs, options: Options, record: Record, response: Response, solver: str) -> PricingResult:
    assert record.answer is not None
    game, stations, objective = record.game, inputs.problem.stations, options.objective or Objective()
    tariff, price, load_mw = record.answer.reaction.tariff, response.price, response.load_mw
    traffic = tabulate(response, _TRUSTED_GAP)
    messages = doubts_about(traffic)
    grids = {}
    for case in inputs.cases:
        grids[case.scenario], doubt = dispatch_grid(case, load_mw, solver, extra_costs(objective))
        messages += [doubt] * bool(doubt)

    energy_mwh = game.period_h * load_mw
    station_table = stations.table[["operator", "road_node", "bus"]].assign(
        energy_mwh=energy_mwh.sum(axis=0), profit=((price - tariff) * energy_mwh).sum(axis=0)
    )
    operator_profit = station_table.groupby("operator", sort=False)["profit"].sum()
    others = traffic.totals["surplus"] + operator_profit.sum()
    scenarios = _scenario_table(grids, inputs.weights, objective, (tariff * energy_mwh).sum(), others, game.period_h)
    figures = _figures(scenarios, objective, traffic.totals)
    figures["operator_profit"], figures["energy_mwh"] = operator_profit.sum(), energy_mwh.sum()
    figures["mean_tariff"], figures["mean_price"] = tariff.mean(), price.mean()

    players = pd.Index(list(game.players), name="player")
    regret = record.regret
    stake = np.abs(game.profits(tariff, response)) if regret is None else regret.stake
    result = PricingResult(
        tariff=stations.frame(tariff),
        price=stations.frame(price),
        load_mw=stations.frame(load_mw),
        stations=station_table,
        operator_profit=operator_profit,
        dso_profit=float(figures["dso_profit"]),
        regret=pd.Series(np.nan if regret is None else regret.gain, players, name="regret"),
        epsilon=pd.Series(options.regret_tolerance * stake, players, name="epsilon"),
        converged=False,
        messages=messages,
        figures=figures,
        history=record.history(),
        traffic=traffic,
        grids=grids,
        scenarios=scenarios,
        settings=copy.deepcopy(vars(options)),
        versions={"pp_cpts": pp_cpts.__version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        traffic_solves=game.demand.n_solves,
        runtime_s=0.0,
    )
    _judge(result, inputs, options, record)
    return result


def _scenario_table(
    grids: dict[str, GridResult], weights: Floats, objective: Objective, revenue: float, others: float, period_h: float
) -> pd.DataFrame:
    """`others` is what drivers and operators gain."""
    rows = []
    for grid, weight in zip(grids.values(), weights):
        import_mw = grid.import_mw.sum(axis=1)
        profit = revenue + grid.retail_revenue - grid.cost
        peak_mw, ramp_mw, loss_mwh = (import_mw.max(), import_mw.diff().abs().sum(), period_h * grid.loss_mw.sum())
        minded = (
            objective.peak_cost_per_mw * peak_mw
            + objective.ramp_cost_per_mw * ramp_mw
            + objective.loss_price_per_mwh * loss_mwh
        )
        loadings = (grid.line_loading_percent, grid.trafo_loading_percent, grid.trafo3w_loading_percent)
        rows.append(
            {
                "weight": weight,
                "objective": profit + others * (objective.goal == "welfare") - minded,
                "dso_profit": profit,
                "welfare": profit + others,
                "tariff_revenue": revenue,
                "retail_revenue": grid.retail_revenue,
                "grid_cost": grid.cost,
                "peak_import_mw": peak_mw,
                "import_ramp_mw": ramp_mw,
                "loss_mwh": loss_mwh,
                "min_vm_pu": grid.vm_pu.min(axis=None),
                "max_vm_pu": grid.vm_pu.max(axis=None),
                "max_loading_percent": max(np.nanmax(table.to_numpy(), initial=0) for table in loadings),
                "ac_feasible": grid.ac_feasible,
            }
        )
    return pd.DataFrame(rows, pd.Index(list(grids), name="scenario"))


def _figures(scenarios: pd.DataFrame, objective: Objective, totals: pd.Series) -> pd.Series:
    weights, values = scenarios["weight"].to_numpy(), scenarios["objective"].to_numpy()
    figures = (scenarios["weight"] @ scenarios.drop(columns=["weight", "ac_feasible"])).rename("value")
    figures["objective"] = risk_weights(-values, weights, objective.cvar_level) @ values
    # Limits must hold in every scenario, so these three are the worst case and not the mean.
    figures["min_vm_pu"] = scenarios["min_vm_pu"].min()
    for name in ("max_vm_pu", "max_loading_percent"):
        figures[name] = scenarios[name].max()
    figures["driver_surplus"] = totals["surplus"]
    figures["driver_time_h"] = totals["driving_h"] + totals["charging_h"]
    figures["driver_money"] = totals["charging_cost"] + totals["toll_cost"]
    return figures


def _judge(result: PricingResult, inputs: Inputs, options: Options, record: Record) -> None:
    """Set `converged`, and say everything that speaks against the result."""
    reasons = [record.shortcoming] * bool(record.shortcoming)
    if not result.traffic.converged:
        reasons.append(f"the traffic equilibrium only reached a gap of {result.traffic.relative_gap:.0e}")
    doubts = [*_regret_doubts(result, inputs, record), *_grid_doubts(result, inputs, options)]
    floor = (options.objective or Objective()).min_profit
    if floor is not None and result.dso_profit < floor:
        doubts.append(f"the DSO's profit of {result.dso_profit:,.2f} stays below its floor of {floor:,.2f}")
    # AEM is judged by its published stop rule alone. What else is wrong is said all the same.
    if options.method == "gradient":
        reasons, doubts = reasons + doubts, []
    result.converged = not reasons
    result.messages[:0] = [f"{NOT_CONVERGED}: {reason}." for reason in reasons]
    result.messages += [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts]
    if options.rule in ("optimal", "dlmp") and any(
        grid.cost - grid.cost_bound > 1e-4 * abs(grid.cost) for grid in result.grids.values()
    ):
        result.messages.append(
            "The relaxation is inexact here. The figures come from a recovered AC dispatch, but the tariffs "
            "were chosen on the relaxation's costs, so better ones may exist."
        )


def _regret_doubts(result: PricingResult, inputs: Inputs, record: Record) -> list[str]:
    excess = (result.regret / result.epsilon).dropna()
    if excess.empty or excess.max() <= 1:
        return []
    player = excess.idxmax()
    gain = f"{player} could still gain {result.regret[player]:,.2f}, where {result.epsilon[player]:,.2f} is tolerated"
    if not record.cycling or record.shortcoming:
        return [f"{NO_EQUILIBRIUM}: {gain}"]
    remedy = "A larger dispersion" if inputs.problem.demand.dispersion else "Logit choice (dispersion in set_demand)"
    return [
        f"no pure equilibrium was found. At the point of least regret, which is returned, {gain}. Where a small "
        "price cut wins many drivers, as when queues are short and stations alike, operators undercut each other "
        f"until one does better by raising its price, and the cycle starts again. {remedy} softens that "
        "competition and often restores an equilibrium"
    ]


def _grid_doubts(result: PricingResult, inputs: Inputs, options: Options) -> list[str]:
    if result.violations.empty:
        real = all(grid.exact for grid in result.grids.values())
        return [] if real else ["the AC power flow does not confirm the dispatch"]
    fails_alone = any(
        fails_without_charging(case, grid, grid.solver)
        for case, grid in zip(inputs.cases, result.grids.values())
        if not grid.violations.empty
    )
    lead = "no tariff was found that keeps the grid's limits. The smallest violation found is"
    return [
        f"{lead if options.rule == 'optimal' else 'this tariff overloads the grid'}:\n"
        f"{describe_violations(result.violations)}\n"
        f"The net {'fails even' if fails_alone else 'holds'} with no charging. See result.violations"
    ]

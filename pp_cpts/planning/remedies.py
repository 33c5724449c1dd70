"""The remedies. Each sizes itself on one set of random arrivals, and is judged on another."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.checks import counted, listed
from pp_cpts.core.clock.labels import spans
from pp_cpts.core.errors import CptsError
from pp_cpts.core.transient import Transient
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.market.dso.objective import Objective
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, set_profile
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.model.wallboxes.groups import read_groups
from pp_cpts.planning.costs import Costs
from pp_cpts.planning.design import GERMAN_RULES, designed
from pp_cpts.planning.plan import planned, uncured_in_words
from pp_cpts.planning.relief import Batteries, Curtailment
from pp_cpts.planning.sample import use_by_period
from pp_cpts.planning.trial import Arrivals
from pp_cpts.planning.worst import WorstMoments
from pp_cpts.simulate.replay.sampler import WINDOW_MIN, windows_per_period
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.wallboxes import wallbox_table
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.study.reading import reread
from pp_cpts.simulate.study.variants import apply_variant
from pp_cpts.simulate.timeseries.solve import run_days

DIMMED_KW, _MOST_DIMMING_ROUNDS = 4.2, 8
RUN_SETTINGS = ("tariff", "game", "run_control")


class NotApplicable(CptsError):
    """The reason why a remedy has no figures."""


@dataclass(frozen=True)
class Baseline:
    """Today's state, from which every remedy starts."""

    result: Run
    sizing: RiskResult
    worst: WorstMoments
    arrivals: Arrivals  # that judge
    costs: Costs


@dataclass(frozen=True)
class Tried:
    result: Run
    risk: RiskResult
    measure: str  # in words
    investment: float = 0.0
    annuity: float = 0.0
    detail: Any = None
    remarks: list[str] = field(default_factory=list)


def _rerun(baseline: Baseline, net: Net) -> Run:
    study = baseline.result.study
    return run_days(reread(study, net, study.road))


def _nothing(baseline: Baseline) -> Tried:
    return Tried(baseline.result, baseline.arrivals.risk(baseline.result), "")


def _reinforcement(baseline: Baseline) -> Tried:
    plan = planned(
        baseline.result.study.net,
        replace(baseline.sizing, _kept=Transient(baseline.result), _shapes=Transient(baseline.arrivals.shapes)),
        baseline.costs,
        baseline.worst,
    )
    result = _rerun(baseline, plan.net) if len(plan.measures) else baseline.result
    remarks = [uncured_in_words(plan)] if len(plan.uncured) else []
    money = plan.investment, plan.annual_cost
    return Tried(result, baseline.arrivals.risk(result), plan._in_words(), *money, plan, remarks)


def _flexible_connection(baseline: Baseline) -> Tried:
    names, costs = baseline.result.study.stations.names, baseline.costs
    if not baseline.result.charging.draw_mw.any():
        raise NotApplicable("There is no station to curtail.")
    control = Curtailment.sized(baseline.worst.snapshots()) if baseline.worst.limits else Curtailment(names != names)
    risk, names = baseline.arrivals.risk(baseline.result, control), names[control.is_flexible]
    words = f"curtail {listed(names, 4)} while a limit would be broken" if len(names) else "no station is curtailed"
    investment = len(names) * costs.control_per_station
    return Tried(baseline.result, risk, words, investment, costs.annuity(investment, costs.control_years), list(names))


def _battery(baseline: Baseline) -> Tried:
    result, costs = baseline.result, baseline.costs
    table, control = pd.DataFrame({"power_mw": [], "energy_mwh": []}).rename_axis("bus"), None
    if baseline.worst.limits:
        window_h = result.study.horizon.period_h / windows_per_period(result.study.horizon.period_h, WINDOW_MIN)
        unlimited = Batteries.sized(baseline.worst.snapshots(), window_h)
        baseline.arrivals.for_sizing().risk(result, unlimited)
        control = replace(unlimited, energy_mwh=np.maximum(unlimited.deepest_mwh, window_h * unlimited.power_mw))
        table = pd.DataFrame(
            {"power_mw": control.power_mw, "energy_mwh": control.energy_mwh}, control.buses.rename("bus")
        )
    investment = float((table @ [costs.battery_per_mw, costs.battery_per_mwh]).sum())
    sizes = [f"{power:.3g} MW and {energy:.3g} MWh at bus {bus}" for bus, power, energy in table.itertuples(name=None)]
    risk, annuity = baseline.arrivals.risk(result, control), costs.annuity(investment, costs.battery_years)
    return Tried(result, risk, "; ".join(sizes) or "no battery", investment, annuity, table)


def _time_of_use(baseline: Baseline) -> Tried:
    """It aims as far below each limit at the mean load as random arrivals have gone beyond the mean."""
    worst_use = baseline.worst.snapshots().highest_utilisation().max() if baseline.worst.limits else 1.0
    target = min(max(use_by_period(baseline.result).max() - (worst_use - 1), 0), 1)
    design = designed(baseline.result, GERMAN_RULES, Objective("welfare"), target, None, tqdm(disable=True))
    if design.revenue_fault:
        raise NotApplicable(design.revenue_fault)
    risk = baseline.arrivals.risk(design.result)
    return Tried(design.result, risk, sheet_in_words(design.sheet), detail=design.sheet)


def sheet_in_words(sheet: Tariff) -> str:
    standard, *windows = sheet.energy
    parts = [f"{own.per_mwh:g} from {' to '.join(np.ravel(own.hours))}" for own in windows]
    return ", ".join([*parts, f"else {standard.per_mwh:g} per MWh"])


def _dimming(baseline: Baseline) -> Tried:
    """In each month, in the hours of the day in which a limit is broken. What is put off may break it later."""
    result, costs, study = baseline.result, baseline.costs, baseline.result.study
    if not study.loads:
        raise NotApplicable("There are no wallboxes to dim.")
    net, slot = (
        baseline.result.study.net,
        (24 * result.study.horizon.time.month + result.study.horizon.time.hour).to_numpy(),
    )
    is_dimmed, sizing = np.zeros(len(slot), bool), baseline.arrivals.for_sizing()
    for _ in range(_MOST_DIMMING_ROUNDS):
        tallies = sizing.replay(result.on(net)).tallies(sizing.runs)
        broken = np.concatenate([tally.broken["period"].to_numpy(int) for tally in tallies])
        is_broken = np.isin(slot, slot[broken])
        if not (is_broken & ~is_dimmed).any():
            break
        is_dimmed |= is_broken
        net = _dimmed(baseline.result.study.net, result, is_dimmed)
    result = _rerun(baseline, net) if is_dimmed.any() else result
    risk, count = baseline.arrivals.risk(result), len(wallbox_table(result.study))
    if not is_dimmed.any():
        return Tried(result, risk, "no wallbox is dimmed")
    when = spans(np.flatnonzero(is_dimmed), result.study.horizon.time, result.study.horizon.period_h)
    hours = counted(round(result.study.horizon.period_h * is_dimmed.sum()), "hour")
    words = f"{count:,} wallboxes to {DIMMED_KW} kW for {hours}, within {when}"
    investment, detail = (
        count * costs.control_per_wallbox,
        pd.Series(is_dimmed, result.study.horizon.time, name="is_dimmed"),
    )
    return Tried(result, risk, words, investment, costs.annuity(investment, costs.control_years), detail)


def _dimmed(net: Net, result: Run, is_dimmed: np.ndarray) -> Net:
    study, net = result.study, copy.copy(net)
    net["wallboxes"] = net.wallboxes.copy()
    for group in read_groups(net):
        rated_kw = np.full((len(is_dimmed), 1), group.power_kw)
        own_kw = study.grid.profiles.overlay("wallboxes", "power_kw", pd.Index([group.row]), rated_kw, BASE)[:, 0]
        dimmed_kw = pd.Series(np.where(is_dimmed, np.minimum(own_kw, DIMMED_KW), own_kw), result.study.horizon.time)
        set_profile(net, "wallboxes", "power_kw", dimmed_kw, group.row)
    return net


def own_remedy(baseline: Baseline, variant: Mapping[str, Any]) -> Tried:
    net, road = copy.deepcopy((variant.get("net", baseline.result.study.net), baseline.result.study.road))
    apply_variant(net, road, variant)
    changes = {name: variant[name] for name in RUN_SETTINGS if name in variant}
    if is_network_tariff(changes.get("tariff", baseline.result.study.tariff)) != is_network_tariff(
        baseline.result.study.tariff
    ):
        raise NotApplicable(
            "Only one of its tariff and today's adds the wholesale price, so their welfare does not compare. Give it "
            "a Tariff with today's wholesale and levies."
        )
    result, investment = (
        run_days(reread(baseline.result.study, net, road, **changes)),
        float(variant.get("investment", 0)),
    )
    annuity = baseline.costs.annuity(investment, variant.get("years", baseline.costs.cable_years))
    changed = [name for name in variant if name not in ("investment", "years")]
    return Tried(result, baseline.arrivals.risk(result), f"your change of {', '.join(changed)}", investment, annuity)


REMEDIES: dict[str, Callable[[Baseline], Tried]] = {
    "nothing": _nothing,
    "reinforcement": _reinforcement,
    "flexible_connection": _flexible_connection,
    "battery": _battery,
    "time_of_use": _time_of_use,
    "dimming": _dimming,
}

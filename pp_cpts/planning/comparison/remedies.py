"""The remedies. Each sizes itself on one set of random arrivals, and is judged on another."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, counted, listed
from pp_cpts.core.clock.labels import spans
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.market.dso.objective import Objective
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, set_profile
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.model.wallboxes.groups import read_groups
from pp_cpts.planning.comparison.relief import Batteries, Curtailment
from pp_cpts.planning.comparison.trial import Baseline, NotApplicable, Trial
from pp_cpts.planning.reinforcement.plan import find_plan, measures_in_words, uncured_in_words
from pp_cpts.planning.tariff_design.design import find_design
from pp_cpts.planning.tariff_design.sample import utilisation_by_period
from pp_cpts.planning.tariff_design.windows import GERMAN_RULES
from pp_cpts.simulate.replay.sampler import WINDOW_MIN, windows_per_period
from pp_cpts.simulate.results.wallboxes import wallbox_table
from pp_cpts.simulate.solving import progress_bar
from pp_cpts.simulate.study.reading import reread
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.study.variants import apply_variant
from pp_cpts.simulate.timeseries.solve import run_days

RUN_SETTINGS = ("tariff", "game", "run_control")  # those that a user's remedy may change
_DIMMED_KW = 4.2  # what Germany's § 14a EnWG leaves to a controllable load
_MOST_DIMMING_ROUNDS = 8
_MOST_NAMED_STATIONS = 4


def _nothing(baseline: Baseline) -> Trial:
    return Trial(baseline.run, baseline.arrivals.risk(baseline.run), measure="")


def _reinforcement(baseline: Baseline) -> Trial:
    plan = find_plan(baseline.study.net, baseline.with_run(baseline.sizing_risk), baseline.costs, baseline.worst)
    run = baseline.rerun(plan.net) if len(plan.measures) else baseline.run
    return Trial(
        run,
        baseline.arrivals.risk(run),
        measure=measures_in_words(plan),
        investment=plan.investment,
        annuity=plan.annual_cost,
        detail=plan,
        remarks=[uncured_in_words(plan)] if len(plan.uncured) else [],
    )


def _flexible_connection(baseline: Baseline) -> Trial:
    """Let the DSO curtail those stations that the worst moments need."""
    if not baseline.run.charging.draw_mw.any():
        raise NotApplicable("There is no station to curtail.")
    stations = baseline.study.stations
    if baseline.worst.limits:
        curtailment = Curtailment.sized(baseline.worst.snapshots())
    else:
        curtailment = Curtailment(is_flexible=np.zeros(len(stations), bool))
    names = stations.names[curtailment.is_flexible]
    measure = "no station is curtailed"
    if len(names):
        measure = f"curtail {listed(names, _MOST_NAMED_STATIONS)} while a limit would be broken"
    costs = baseline.costs
    investment = len(names) * costs.control_per_station
    return Trial(
        baseline.run,
        baseline.arrivals.risk(baseline.run, curtailment),
        measure=measure,
        investment=investment,
        annuity=costs.annuity(investment, costs.control_years),
        detail=list(names),
    )


def _battery(baseline: Baseline) -> Trial:
    batteries = None
    table = pd.DataFrame({"power_mw": [], "energy_mwh": []}).rename_axis("bus")
    if baseline.worst.limits:
        batteries = _sized_batteries(baseline)
        sizes = {"power_mw": batteries.power_mw, "energy_mwh": batteries.energy_mwh}
        table = pd.DataFrame(sizes, batteries.buses.rename("bus"))
    words = [f"{mw:.3g} MW and {mwh:.3g} MWh at bus {bus}" for bus, mw, mwh in table.itertuples(name=None)]
    costs = baseline.costs
    investment = float((table @ [costs.battery_per_mw, costs.battery_per_mwh]).sum())
    return Trial(
        baseline.run,
        baseline.arrivals.risk(baseline.run, batteries),
        measure="; ".join(words) or "no battery",
        investment=investment,
        annuity=costs.annuity(investment, costs.battery_years),
        detail=table,
    )


def _sized_batteries(baseline: Baseline) -> Batteries:
    """Size the power for the worst moments, and the energy for the deepest discharge in the sizing replay."""
    period_h = baseline.study.horizon.period_h
    window_h = period_h / windows_per_period(period_h, WINDOW_MIN)
    unlimited = Batteries.sized(baseline.worst.snapshots(), window_h)
    baseline.arrivals.for_sizing().risk(baseline.run, unlimited)  # in which they note their deepest discharge
    return replace(unlimited, energy_mwh=np.maximum(unlimited.deepest_mwh, window_h * unlimited.power_mw))


def _time_of_use(baseline: Baseline) -> Trial:
    """Design a time-of-use sheet that keeps the limits under random arrivals.

    The design sees only mean loads. So its target lies below today's utilisation at the mean load, by as much as the
    worst moment lies beyond its limit.
    """
    worst_excess = baseline.worst.snapshots().highest_utilisation().max() - 1 if baseline.worst.limits else 0.0
    at_mean_load = utilisation_by_period(baseline.run).max()
    target = min(max(at_mean_load - worst_excess, 0), 1)
    design = find_design(baseline.run, GERMAN_RULES, Objective("welfare"), target, executor=None, bar=progress_bar())
    if design.revenue_fault:
        raise NotApplicable(design.revenue_fault)
    risk = baseline.arrivals.risk(design.run)
    return Trial(design.run, risk, measure=_sheet_in_words(design.sheet), detail=design.sheet)


def _sheet_in_words(sheet: Tariff) -> str:
    standard, *windows = sheet.energy
    parts = [f"{charge.per_mwh:g} from {' to '.join(np.ravel(charge.hours))}" for charge in windows]
    return ", ".join([*parts, f"else {standard.per_mwh:g} per MWh"])


def _dimming(baseline: Baseline) -> Trial:
    """Dim all wallboxes by a fixed schedule."""
    study = baseline.study
    if not study.loads:
        raise NotApplicable("There are no wallboxes to dim.")
    is_dimmed = _dimming_schedule(baseline)
    if not is_dimmed.any():
        return Trial(baseline.run, baseline.arrivals.risk(baseline.run), measure="no wallbox is dimmed")

    run = baseline.rerun(_dimmed_net(study, is_dimmed))
    horizon = study.horizon
    n_wallboxes = len(wallbox_table(run.study))
    how_long = counted(round(horizon.period_h * is_dimmed.sum()), "hour")
    when = spans(np.flatnonzero(is_dimmed), horizon.time, horizon.period_h)
    costs = baseline.costs
    investment = n_wallboxes * costs.control_per_wallbox
    return Trial(
        run,
        baseline.arrivals.risk(run),
        measure=f"{n_wallboxes:,} wallboxes to {_DIMMED_KW} kW for {how_long}, within {when}",
        investment=investment,
        annuity=costs.annuity(investment, costs.control_years),
        detail=pd.Series(is_dimmed, horizon.time, name="is_dimmed"),
    )


def _dimming_schedule(baseline: Baseline) -> Bools:
    """Mark the periods to dim: in each month, the hours of the day in which the sizing replay breaks a limit.

    Charging that is put off may break a limit later, so the schedule grows until it covers all that is broken.
    """
    time = baseline.study.horizon.time
    month_and_hour = (24 * time.month + time.hour).to_numpy()
    arrivals = baseline.arrivals.for_sizing()
    net = baseline.study.net
    is_dimmed = np.zeros(len(time), bool)
    for _ in range(_MOST_DIMMING_ROUNDS):
        tallies = arrivals.replay(baseline.run.on(net)).tallies(arrivals.runs)
        broken_periods = np.concatenate([tally.broken["period"].to_numpy(int) for tally in tallies])
        is_needed = np.isin(month_and_hour, month_and_hour[broken_periods])
        if not (is_needed & ~is_dimmed).any():
            break
        is_dimmed |= is_needed
        net = _dimmed_net(baseline.study, is_dimmed)
    return is_dimmed


def _dimmed_net(study: Study, is_dimmed: Bools) -> Net:
    """Copy the study's net, with a profile that caps each wallbox's power in these periods."""
    net = copy.copy(study.net)
    net["wallboxes"] = net.wallboxes.copy()
    for group in read_groups(net):
        rated_kw = np.full((len(is_dimmed), 1), group.power_kw)
        todays_kw = study.grid.profiles.overlay("wallboxes", "power_kw", pd.Index([group.row]), rated_kw, BASE)[:, 0]
        dimmed_kw = np.where(is_dimmed, np.minimum(todays_kw, _DIMMED_KW), todays_kw)
        set_profile(net, "wallboxes", "power_kw", pd.Series(dimmed_kw, study.horizon.time), group.row)
    return net


def users_remedy(baseline: Baseline, variant: Mapping[str, Any]) -> Trial:
    """Run and replay a remedy that the user has described as a variant of today's study."""
    study = baseline.study
    net = copy.deepcopy(variant.get("net", study.net))
    road = copy.deepcopy(study.road)
    apply_variant(net, road, variant)
    if is_network_tariff(variant.get("tariff", study.tariff)) != is_network_tariff(study.tariff):
        raise NotApplicable(
            "Only one of its tariff and today's adds the wholesale price, so their welfare does not compare. Give it "
            "a Tariff with today's wholesale and levies."
        )
    settings = {name: variant[name] for name in RUN_SETTINGS if name in variant}
    run = run_days(reread(study, net, road, **settings))
    changed = [name for name in variant if name not in ("investment", "years")]
    costs = baseline.costs
    investment = float(variant.get("investment", 0))
    return Trial(
        run,
        baseline.arrivals.risk(run),
        measure=f"your change of {', '.join(changed)}",
        investment=investment,
        annuity=costs.annuity(investment, variant.get("years", costs.cable_years)),
    )


REMEDIES: dict[str, Callable[[Baseline], Trial]] = {
    "nothing": _nothing,
    "reinforcement": _reinforcement,
    "flexible_connection": _flexible_connection,
    "battery": _battery,
    "time_of_use": _time_of_use,
    "dimming": _dimming,
}

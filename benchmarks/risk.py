"""Replays of a day and of a year, and `max_risk` beside a plain run."""

from functools import partial
from typing import Any

import pp_cpts
from benchmarks.measure import in_new_process, show, timed


def replay(runs: int | None, is_year: bool) -> dict[str, Any]:
    net, road = pp_cpts.networks.oberrhein_year() if is_year else pp_cpts.networks.oberrhein_day()
    run = partial(pp_cpts.run_timeseries, tariff=250) if is_year else pp_cpts.run_pricing_equilibrium
    run_s, result = timed(partial(run, net, road))
    seconds, risk = timed(partial(pp_cpts.assess_risk, net, result, runs))
    return {"run s": run_s, "replay s": seconds, "days": risk.n_days, "risk": risk.probability}


def kept(max_risk: float | None) -> dict[str, Any]:
    net, road = pp_cpts.networks.oberrhein_day()
    net.evcs[["max_tariff_per_mwh", "max_price_per_mwh"]] = 1100.0, 1500.0
    seconds, result = timed(partial(pp_cpts.run_pricing_equilibrium, net, road, max_risk=max_risk))
    risk = pp_cpts.assess_risk(net, result, 1000, seed=1).probability
    return {"run s": seconds, "status": result.status, "dso_profit": result.dso_profit, "fresh risk": risk}


if __name__ == "__main__":
    show("Replays", {"a day": in_new_process(replay, 1000, False), "a year": in_new_process(replay, None, True)})
    show("oberrhein_day with higher bounds", {f"max_risk={own}": in_new_process(kept, own) for own in (None, 0.05)})

"""Every net of pandapower.networks and one of each SimBench family, beside pp.runpp and pp.runopp."""

import argparse
import copy
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import simbench

import pp_cpts
from benchmarks.measure import load_kernels, show, timed

SIMBENCH = ["LV-rural1", "LV-semiurb4", "LV-urban6", "MV-rural", "MV-semiurb", "MV-urban", "MV-comm", "HV-mixed"]
SIMBENCH += ["HV-urban", "EHV-mixed"]


def builders() -> Iterator[tuple[str, Callable[[], Any]]]:
    for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(function).parameters.values()
        needs = any(part.default is part.empty and part.kind is not part.VAR_KEYWORD for part in parameters)
        if function.__module__.startswith("pandapower.networks") and not needs and not name.startswith("_"):
            yield name, function
    for family in SIMBENCH:
        yield family, partial(simbench.get_simbench_net, f"1-{family}--0-no_sw")


def compared(net: Any) -> dict[str, Any]:
    """An ext_grid without a cost gets one of 50 per MWh. Nothing else is changed."""
    priced = {row for costs in (net.poly_cost, net.pwl_cost) for row in costs["element"][costs["et"] == "ext_grid"]}
    for ext_grid in net.ext_grid.index.difference(list(priced)):
        pp.create_poly_cost(net, ext_grid, "ext_grid", 50)
    try:
        seconds, result = timed(partial(pp_cpts.run_soc_opf, net, soft_limits=True))
    except pp_cpts.CptsError as error:
        return {"buses": len(net.bus), "reason": str(error)[:90]}
    row = {"buses": len(net.bus), "seconds": seconds, "pu from runpp": result.ac_mismatch_pu, "cost": result.cost}
    try:
        peer = copy.deepcopy(net)
        row |= {"runopp seconds": timed(partial(pp.runopp, peer))[0], "runopp cost": float(peer.res_cost)}
    except Exception:  # it fails in many ways, and the empty cells say so
        row["runopp cost"] = np.nan
    return row | {"reason": ", ".join(result.violations["limit"].unique())}


def days() -> None:
    hours, net = np.arange(24), pandapower.networks.lv_schutterwald()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", 60 + hours)
    pp_cpts.set_profile(net, "load", "scaling", 0.6 - 0.2 * np.cos(hours * np.pi / 12))
    seconds, result = timed(partial(pp_cpts.run_soc_opf, net, soft_limits=True))
    rows = {"lv_schutterwald, 24 periods": {"seconds": seconds, "holds": result.ac_feasible}}
    for name, noon_price in (("an ordinary day", 40), ("negative prices at noon", -40)):
        net, road = pp_cpts.networks.synthetic_city(16, 20, 2, 2, 24)
        pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", np.where(np.abs(hours - 13) < 3, noon_price, 80))
        pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
        seconds, game = timed(partial(pp_cpts.run_pricing_equilibrium, net, road))
        rows[f"a game on mv_oberrhein, {name}"] = {"seconds": seconds, "holds": game.converged}
    show("Whole days", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs=2, default=(0, 3000), metavar=("LEAST", "MOST"))
    parser.add_argument("--days", action="store_true", help="time whole days instead")
    arguments = parser.parse_args()
    load_kernels()
    if arguments.days:
        days()
    for name, build in () if arguments.days else builders():
        net = build()
        if isinstance(net, pp.pandapowerNet) and arguments.buses[0] <= len(net.bus) <= arguments.buses[1]:
            cells = (f"{key} {value:.6g}" if key != "reason" else value for key, value in compared(net).items())
            print(f"{name}: {', '.join(filter(None, cells))}", flush=True)

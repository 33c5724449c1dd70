"""The multi-period OPF against one `pp.runopp` per period, and how it grows."""

import copy
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks

import pp_cpts
from benchmarks.measure import in_new_process, load_kernels, peak_gb, show, timed

PEER_OPTIONS = {
    "runopp": {},
    "runopp, init='pf'": {"init": "pf"},
    "runopp, no phase shifts": {"calculate_voltage_angles": False},
}


def with_a_day(net: Any, n_periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the net limits, six dispatchable generators per 179 buses, and profiles. Returns price and scaling."""
    phase = 2 * np.pi * np.arange(n_periods) / n_periods
    price, scaling = 60 - 15 * np.cos(phase), net.load["scaling"].mean() * (0.75 - 0.2 * np.cos(phase))
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [-100.0, 100.0, -100.0, 100.0]
    net.load["controllable"] = net.sgen["controllable"] = False
    net.poly_cost = net.poly_cost.iloc[:0]
    for ext_grid in net.ext_grid.index:
        pp.create_poly_cost(net, ext_grid, "ext_grid", 60)
    for bus in net.load["bus"].iloc[10::25]:
        limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -0.3, "max_q_mvar": 0.3}
        pp.create_poly_cost(
            net, pp.create_sgen(net, bus, 0.1, controllable=True, **limits), "sgen", 50, cp2_eur_per_mw2=9
        )
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", price)
    pp_cpts.set_profile(net, "load", "scaling", scaling)
    return price, scaling


def runopp_each_period(net: Any, price: np.ndarray, scaling: np.ndarray, **options: Any) -> list[float]:
    costs = []
    for period_price, period_scaling in zip(price, scaling):
        net.load["scaling"] = period_scaling
        net.poly_cost.loc[net.poly_cost["et"] == "ext_grid", "cp1_eur_per_mw"] = period_price
        try:
            pp.runopp(net, **options)
            costs.append(net.res_cost)
        except pp.OPFNotConverged:
            costs.append(np.nan)
    return costs


def against_runopp(name: str, net: Any) -> None:
    price, scaling = with_a_day(net, 24)
    seconds, result = timed(partial(pp_cpts.run_soc_opf, net), repeats=3)
    rows = {"run_soc_opf": {"seconds": seconds, "periods solved": 24 * result.ac_feasible, "cost": result.cost}}
    for label, options in PEER_OPTIONS.items():
        runopp_each_period(copy.deepcopy(net), price[:1], scaling[:1], **options)  # compiles pandapower's kernels
        peer_s, costs = timed(partial(runopp_each_period, copy.deepcopy(net), price, scaling, **options))
        rows[label] = {"seconds": peer_s, "periods solved": np.isfinite(costs).sum(), "cost": sum(costs)}
        rows[label]["times ours"] = peer_s / seconds
    show(f"{name} over 24 periods", rows)


def grown(n_copies: int, n_periods: int) -> dict[str, Any]:
    net = single = pandapower.networks.mv_oberrhein()
    for _ in range(n_copies - 1):
        net = pp.toolbox.merge_nets(net, single, validate=False, net2_reindex_log_level=None)
    with_a_day(net, n_periods)
    before_gb = peak_gb()
    seconds, result = timed(partial(pp_cpts.run_soc_opf, net))
    return {
        "buses": len(net.bus),
        "seconds": seconds,
        "added GB": peak_gb() - before_gb,
        "AC-feasible": result.ac_feasible,
    }


if __name__ == "__main__":
    load_kernels()
    against_runopp("mv_oberrhein", pandapower.networks.mv_oberrhein())
    against_runopp("case33bw", pandapower.networks.case33bw())
    sizes = [(1, 24), (3, 24), (10, 24), (1, 48), (1, 96)]
    show(
        "Growth", {f"{copies} x {periods} periods": in_new_process(grown, copies, periods) for copies, periods in sizes}
    )

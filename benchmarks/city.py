"""City scale: Chicago Sketch with EVs and periods, the whole game on the synthetic city, and growth."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import pp_cpts
from benchmarks.measure import in_new_process, peak_gb, show, timed


def cold_and_warm(net: Any, road: Any) -> dict[str, Any]:
    """To a gap of 1e-6, through the public call. Then again after each price moves by 1%, up or down."""
    before_gb = peak_gb()
    cold_s, cold = timed(partial(pp_cpts.run_traffic_assignment, road, net, 205, gap=1e-6))
    generator, warm_s = np.random.default_rng(0), []
    for _ in range(5):
        price = cold.price * (1 + 0.01 * generator.choice([-1, 1], cold.price.shape))
        warm_s.append(timed(partial(pp_cpts.run_traffic_assignment, road, net, price, gap=1e-6, warm_start=cold))[0])
    seconds = {"cold s": cold_s, "warm s": np.median(warm_s)}
    return seconds | {"gap": cold.relative_gap, "added GB": peak_gb() - before_gb}


def chicago(folder: Path) -> dict[str, Any]:
    files = (folder / f"ChicagoSketch_{kind}.tntp" for kind in ("net", "trips"))
    road = pp_cpts.read_tntp(*files, distance_weight=0.04, toll_weight=0.02, ev_share=0.02)
    pp_cpts.update_demand(road, profile=[0.7, 0.9, 0.8, 0.7, 1.0, 0.8], max_shift=1)
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20)
    for node in np.random.default_rng(0).choice(np.arange(388, 934), 40, replace=False):
        pp_cpts.create_evcs(net, bus, int(node), "operator", capacity_vph=900)
    return cold_and_warm(net, road)


def city_traffic(sizes: dict[str, int], dispersion: float = 0) -> dict[str, Any]:
    net, road = pp_cpts.networks.synthetic_city(**sizes)
    pp_cpts.update_demand(road, dispersion=dispersion)
    return cold_and_warm(net, road)


def city_game(sizes: dict[str, int]) -> dict[str, Any]:
    seconds, result = timed(partial(pp_cpts.run_pricing_equilibrium, *pp_cpts.networks.synthetic_city(**sizes)))
    shares = " ".join(f"{share:.3%}" for share in result.regret / result.operator_profit)
    return {"seconds": seconds, "solves": result.traffic_solves, "converged": result.converged, "regret": shares}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tntp", type=Path, help="the folder with Chicago Sketch")
    arguments = parser.parse_args()
    if arguments.tntp:
        show("6 periods, 2% EVs, 40 stations", {"Chicago Sketch": in_new_process(chicago, arguments.tntp)})
    show("The default call", {"synthetic city": in_new_process(city_game, {})})
    # Two periods, so that ten times as many still fit into a day.
    base = {"n_pairs": 1000, "n_stations": 20, "n_periods": 2}
    sizes = {"base": base} | {f"10 x {name[2:]}": base | {name: 10 * size} for name, size in base.items()}
    rows = {name: in_new_process(city_traffic, size) for name, size in sizes.items()}
    show("Growth of traffic", rows | {"logit choice": in_new_process(city_traffic, base, 0.5)})

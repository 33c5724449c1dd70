"""pandapower's verdict, and a small town with an overload."""

import networkx as nx
import pandapower as pp
import pandas as pd

import pp_cpts
from pp_cpts.networks.shapes import FAST_CHARGING
from tests import systems

HOURS = [f"{hour}:00" for hour in range(24)]
DAY = {"start": "2024-06-12", "end": "2024-06-13"}


def run_days(net, road=None, tariff=None, **days):
    """Run DAY, or other days, without the audits, which have their own tests."""
    return pp_cpts.run_timeseries(net, road, tariff, **DAY | days, audit=False)


def holds(net, tolerance=0.0):
    try:
        pp.runpp(net, numba=False, max_iteration=50)
    except pp.LoadflowNotConverged:
        return False
    vm_pu = net.res_bus["vm_pu"]
    low, high = (net.bus.get(name, usual) for name, usual in (("min_vm_pu", 0.9), ("max_vm_pu", 1.1)))
    loadings = [net[f"res_{name}"]["loading_percent"] / 100 for name in ("line", "trafo")]
    imports = net.res_ext_grid["p_mw"] - net.ext_grid.get("max_p_mw", 1e9)
    return (
        pd.concat([low - vm_pu, vm_pu - high, *(loading - 1 for loading in loadings), imports]).max()
        <= tolerance + 1e-9
    )


@systems.fresh_copies
def parks(max_i_ka=0.045):
    """Two fast-charging parks, of which the first lies behind a weak cable with an evening peak of its own."""
    net = systems.feeder(4, 80.0)
    net.line.loc[1, "max_i_ka"] = max_i_ka
    pp.create_load(net, 3, 0.8)
    pp_cpts.set_profile(net, "load", "scaling", pd.Series([0.3] * 7 + [0.6] * 10 + [1.0] * 3 + [0.5] * 4, HOURS))
    money = {"min_price_per_mwh": 200, "max_price_per_mwh": 900, "n_chargers": 16}
    pp_cpts.create_evcs(net, 3, "mall", "Volt", name="mall", **money)
    pp_cpts.create_evcs(net, 1, "depot", "Ampere", name="depot", **money)
    road = nx.Graph()
    nx.add_cycle(road, ["home", "mall", "work", "depot"], free_flow_min=7, capacity_vph=900)
    settings = {"start": DAY["start"], "profile": pd.Series(FAST_CHARGING, HOURS), "energy_kwh": 32}
    pp_cpts.set_demand(
        road, systems.trips(("home", "work", 300, 45)), choice=pp_cpts.ChargingChoice(600, 30, 4, 7), **settings
    )
    return net, road

"""One period of a result as a plain pandapower net."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.grid.limits.constant_power import offset_zip_shares
from pp_cpts.grid.limits.runpp import TAPPED_ELEMENTS, set_points_from
from pp_cpts.grid.reading.ppc import with_true_flags
from pp_cpts.grid.reading.support import in_service
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import clear_profiles, read_profiles
from pp_cpts.model.elements.simbench import stop_following_clock
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.elements.timing import on_clock
from pp_cpts.model.elements.wallboxes import wallbox_loads


def net_at_period(net: Net, result: Any, period: int) -> Net:
    """A copy of the net in one period of a result, ready for `pp.runpp` and pandapower's plots.

    `result` comes from `run_pricing_equilibrium` or `run_soc_opf`. The copy carries the period's
    profile values, dispatch, taps and charging loads. The net itself stays as it is, and with it later runs.
    """
    check_net(net)
    grid = getattr(result, "grid", result)
    if not hasattr(grid, "dispatch"):
        raise InputError(f"result is a {type(result).__name__}. Give a pricing result or a grid result.")
    n_periods = len(grid.load_mw)
    period = checks.period_of(period, n_periods)
    stations, stored = read_stations(net), read_profiles(net)
    units = grid.dispatch[["element", "index"]].drop_duplicates().to_numpy()
    if stored.n_periods not in (None, n_periods) or any(row not in net[table].index for table, row in units):
        raise InputError("The result belongs to another net: its units or periods differ. Run this net again.")
    with collecting_warnings():  # the run gave them
        profiles = on_clock(net, stored, Clock(n_periods, grid.period_h, None if grid.time is None else grid.time[0]))
    load_mw = stations.array(grid.load_mw, "The result's load_mw", profiles.clock)
    copied = with_true_flags(copy.deepcopy(net))
    taps = {name: table for name, table in zip(TAPPED_ELEMENTS, (grid.tap_pos, grid.trafo3w_tap_pos)) if table.size}
    set_points_from(profiles, grid.scenario, stations, load_mw, grid.dispatch, taps).put(copied, period)
    if len(parked := wallbox_loads(net).intersection(in_service(net.load))):
        buses = net.load["bus"][parked]
        if not buses.isin(grid.wallbox_mw.columns).all():
            raise InputError("The result belongs to another net: their wallboxes differ. Run this net again.")
        shared_mw = grid.wallbox_mw.iloc[period][buses].to_numpy() / buses.groupby(buses).transform("size").to_numpy()
        copied.load.loc[parked, ["p_mw", "q_mvar", "scaling"]] = np.outer(shared_mw, [1, 0, 0]) + [0, 0, 1]
    offset_zip_shares(copied, grid.vm_pu.iloc[period])
    clear_profiles(copied)
    stop_following_clock(copied)
    return copied

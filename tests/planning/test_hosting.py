import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import pp_cpts
from tests import systems
from tests.planning.checks import DAY, holds, parks, run_days
from tests.systems import street


def with_wallboxes():
    pp_cpts.create_wallboxes(net := street(), "home", [2, 4] * 3)
    return net


def radial():
    net = systems.case33bw()
    pp_cpts.set_profile(net, "load", "scaling", np.linspace(0.3, 1, 24))
    return net


def meshed_with_a_gen():
    net = radial()
    net.line["in_service"], net.line["max_i_ka"] = True, 0.3
    pp.create_gen(net, 30, 0.5, 0.99, controllable=False)
    return net


def exporting():
    net = street()
    pp.create_sgen(net, 4, 0.15)
    return net


def capped_import():
    net = street()
    net.ext_grid["max_p_mw"] = 0.1
    return net


def collapsing():
    net = systems.case33bw()
    pp_cpts.set_profile(net, "load", "scaling", np.linspace(0.3, 1, 4))
    net.bus.loc[1:, "min_vm_pu"], net.ext_grid["max_p_mw"], net.ext_grid["max_q_mvar"] = 0.1, 1e3, 1e3
    return net


@pytest.mark.parametrize("build", [with_wallboxes, radial, meshed_with_a_gen, exporting, capped_import, collapsing])
def test_pandapower_holds_just_under_it_and_fails_just_over_it(build):
    net = build()
    net.poly_cost = net.poly_cost[:0]
    net.ext_grid["price_per_mwh"] = 50.0
    before = hash(pp.to_json(net))
    buses = net.bus.index[[2, len(net.bus) // 2 + 1, -1]]
    tan_phi = np.tan(np.arccos(0.95))
    period_h = 6 if build is collapsing else 1  # it takes long to find that a power flow has no solution
    room = pp_cpts.hosting_capacity(net, buses, **DAY, period_h=period_h, power_factor=0.95)
    assert room.shape == (24 // period_h, 3) and room.index[18 // period_h].hour == 18
    assert hash(pp.to_json(net)) == before
    day = run_days(net, period_h=period_h).day(DAY["start"])
    for hour, bus in zip([3, 19, 19, 23], [*buses, buses[-1]]):
        period = hour // period_h
        at_period = pp_cpts.net_at_period(net, day, period)
        for share, fits in ((0.998, True), (1.002, False)):
            p_mw = share * room[bus].iloc[period]
            pp.create_load(trial := copy.deepcopy(at_period), bus, p_mw, tan_phi * p_mw)
            assert holds(trial) == fits, (period, bus, share)


def test_nothing_fits_beside_a_broken_limit_and_anything_at_a_free_source():
    net = street()
    net.line.loc[0, "max_i_ka"] = 0.08
    with pytest.warns(pp_cpts.CptsWarning, match="In 4 periods the net breaks a limit .* at line 0"):
        room = pp_cpts.hosting_capacity(net, [4, 0], **DAY)
    assert room.index[room[4] == 0].hour.tolist() == [17, 18, 19, 20] and room[0].iloc[0] == np.inf
    with pytest.raises(pp_cpts.InputError, match="buses holds 77"):
        pp_cpts.hosting_capacity(net, 77, **DAY)


def test_a_results_stations_take_their_part_of_the_room():
    net, road = parks(0.1)
    days = run_days(net, road, 100)
    with pytest.warns(pp_cpts.CptsWarning, match="stations draw nothing"):
        alone = pp_cpts.hosting_capacity(net, 3, **DAY)
    taken_mw = (alone - pp_cpts.hosting_capacity(net, 3, result=days))[3]
    assert taken_mw.tolist() == pytest.approx(days.draw_mw["mall"].tolist(), abs=2e-3)

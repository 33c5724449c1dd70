"""Seeded random radial nets that mix the elements the model carries."""

import numpy as np
import pandapower as pp

from tests.systems import empty_net


def random_net(seed, *, controllable=False):
    random = np.random.default_rng(seed)
    net = empty_net()
    net.sn_mva = random.choice([0.1, 1, 100])
    for _ in range(random.integers(1, 3)):
        _add_feeder(net, random)
    pp.create_load(net, pp.create_bus(net, 20, in_service=False), 1.0, in_service=False)
    if controllable:
        _add_units(net, random)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    for element in ("line", "trafo", "trafo3w"):
        net[element]["max_loading_percent"] = 500.0
    return net


def _taps(random):
    return {
        "tap_side": random.choice(["hv", "lv"]),
        "tap_pos": random.integers(-2, 3),
        "tap_neutral": 0,
        "tap_min": -3,
        "tap_max": 3,
        "tap_step_percent": 1.25,
        "tap_changer_type": random.choice(["Ratio", None]),
    }


def _add_feeder(net, random):
    top, busbar = pp.create_bus(net, 110), pp.create_bus(net, 20)
    ext_grid = pp.create_ext_grid(net, top, vm_pu=random.uniform(1, 1.03), va_degree=random.choice([0, 10]))
    pp.create_poly_cost(net, ext_grid, "ext_grid", random.uniform(40, 70))
    shift = random.choice([0, 30, 150])
    if random.random() < 0.4:
        tertiary = pp.create_bus(net, 10)
        pp.create_transformer3w_from_parameters(
            net, top, busbar, tertiary, 110, 20.5, 10, 40, 25, 15, 11, 10.5, 12, 0.3, 0.3, 0.35, 30, 0.1,
            shift_mv_degree=shift, **_taps(random),
        )  # fmt: skip
        pp.create_load(net, tertiary, 2.0, 0.6)
    else:
        for _ in range(random.integers(1, 3)):
            pp.create_transformer_from_parameters(
                net, top, busbar, random.choice([16, 25]), 110, random.choice([20, 20.4]), 0.4, 12, 25, 0.2, shift,
                parallel=random.integers(1, 3), df=random.choice([1, 0.9]), **_taps(random),
            )  # fmt: skip
    buses = [busbar]
    for _ in range(random.integers(6, 14)):
        buses.append(pp.create_bus(net, 20))
        _add_branch(net, random, *random.permutation([random.choice(buses[:-1]), buses[-1]]))
        _add_injection(net, random, buses[-1])
    pp.create_switch(net, buses[-1], _add_line(net, random, buses[0], buses[-1]), "l", closed=False)
    pp.create_switch(net, buses[1], buses[-1], "b", closed=False)
    net.line.at[_add_line(net, random, buses[2], buses[-1]), "in_service"] = False
    far, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, buses[-1], far, 4, 0.3, 0.6, 10, 0.3)
    pp.create_gen(net, far, 0.5, vm_pu=random.uniform(1, 1.02), controllable=False, scaling=0.8)
    pp.create_transformer(net, buses[2], low, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.2, 0.05)
    spare = pp.create_transformer(net, buses[3], low, "0.25 MVA 20/0.4 kV")
    pp.create_switch(net, low, spare, "t", closed=False)


def _add_line(net, random, start, end):
    return pp.create_line_from_parameters(
        net, start, end, random.uniform(0.3, 3), random.uniform(0.1, 0.4), random.uniform(0.1, 0.35), 250, 0.35,
        parallel=random.integers(1, 3), df=random.choice([1, 0.8]), g_us_per_km=random.choice([0, 2]),
    )  # fmt: skip


def _add_branch(net, random, start, end):
    kind = random.choice(["line", "line", "twin", "impedance", "coupler", "resistive coupler"])
    if kind == "impedance":
        pp.create_impedance(net, start, end, 0.002, 0.004, 10, bf_pu=0.001, gt_pu=0.0002)
    elif kind.endswith("coupler"):
        pp.create_switch(net, start, end, "b", z_ohm=0.2 * (kind != "coupler"))
    else:
        _add_line(net, random, start, end)
        if kind == "twin":
            _add_line(net, random, end, start)


def _add_injection(net, random, bus):
    size, scaling = random.uniform(0.1, 1), random.uniform(0.5, 1.2)
    pp.create_load(net, bus, size, size / 3, scaling=scaling, in_service=random.random() < 0.9)
    [
        lambda: pp.create_sgen(net, bus, 3 * size, -0.2, scaling=scaling),
        lambda: pp.create_shunt(net, bus, -size / 2, p_mw=0.01, step=2, max_step=3, vn_kv=21),
        lambda: pp.create_ward(net, bus, size, 0.1, 0.2, 0.05),
        lambda: pp.create_xward(net, bus, size, 0.1, 0.2, 0.05, 2, 20, 1.01),
        lambda: pp.create_motor(net, bus, size, 0.85, 93, loading_percent=80, scaling=scaling),
        lambda: pp.create_storage(net, bus, -size, np.nan, q_mvar=0.1, scaling=scaling),
        lambda: pp.create_asymmetric_load(net, bus, *[0.06] * 3, *[0.003] * 3),
    ][random.integers(7)]()


def _add_units(net, random):
    buses = random.choice(net.load["bus"][net.load["in_service"]], 3)
    limits = {"min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -0.5, "max_q_mvar": 0.5, "controllable": True}
    for bus in buses:
        sgen = pp.create_sgen(net, bus, 1, **limits)
        pp.create_poly_cost(net, sgen, "sgen", random.uniform(30, 60), cp0_eur=5, cp2_eur_per_mw2=random.uniform(1, 6))

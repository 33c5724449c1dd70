"""What an outage cuts off is named, and so is the outage."""

import re

import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from pp_cpts.core.clock.periods import Clock
from pp_cpts.grid.reading.case import read_cases
from pp_cpts.model.elements.profiles import read_profiles
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.elements.timing import on_clock


def village():
    """A transformer, two lines and a coupler in a row, from bus 0 to bus 4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, price_per_mwh=80.0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", name="T1")
    pp.create_lines(net, [1, 2], [2, 3], 0.05, "NAYY 4x150 SE")
    pp.create_switch(net, 2, 1, "l")
    pp.create_switch(net, 3, 4, "b")
    pp.create_switch(net, 1, 0, "t")
    return net


@pytest.mark.parametrize(
    ("outages", "cause"),
    [
        ([("line", 0)], "line 0 is out of service"),
        ([("trafo", 0)], "trafo 0 (T1) is out of service"),
        ([("bus", 2)], "bus 2 is out of service"),
        ([("bus", 4)], "bus 4 is out of service"),
        *(([("switch", row)], f"switch {row} is open") for row in range(3)),
        ([("line", 0), ("switch", 1)], "switch 1 is open, and line 0 is out of service"),
    ],
)
def test_a_cut_off_station_is_told_the_cause_and_a_remedy_that_works(outages, cause):
    net = village()
    pp_cpts.create_evcs(net, 4, "a", "Volt", 10, name="depot")
    for element, row in outages:
        net[element].at[row, "closed" if element == "switch" else "in_service"] = False
    with pytest.raises(pp_cpts.InputError, match=re.escape(f"at bus 4, which is unsupplied: {cause}. Set")) as error:
        pp_cpts.run_soc_opf(net, 0.01)
    for element, row, column in re.findall(r"net\.(\w+)\.at\[(\d+), '(\w+)'\] = True", str(error.value)):
        net[element].at[int(row), column] = True
    assert pp_cpts.run_soc_opf(net, 0.01).ac_feasible


@pytest.mark.filterwarnings("ignore:These elements are at unsupplied buses")
def test_each_way_back_to_a_source_is_offered():
    net = village()
    pp.create_switch(net, 4, pp.create_line(net, 1, 4, 0.1, "NAYY 4x150 SE"), "l", closed=False)
    pp_cpts.create_wallboxes(net, "home", [3, 4])
    net.line.at[0, "in_service"] = False
    remedies = "net.line.at[0, 'in_service'] = True, or net.switch.at[3, 'closed'] = True"
    with pytest.raises(pp_cpts.InputError, match=f"buses 3, 4, which.*{re.escape(remedies)}.*load 0.*load 1"):
        pp_cpts.run_soc_opf(net, start="2024-02-20 Europe/Berlin")


def test_the_unsupplied_power_is_summed_by_period():
    net = village()
    pp.create_load(net, 2, 0.05)
    pp.create_load(net, 3, 0.02, scaling=0.5, name="bakery")
    pp.create_load(net, 3, 0.07, in_service=False)
    pp.create_motor(net, 4, 0.009, 0.9, efficiency_percent=90)
    pp.create_ward(net, 4, 0.003, 0, 0.001, 0)
    pp.create_asymmetric_load(net, 4, 0.002, 0.002, 0.002)
    pp.create_sgen(net, 4, 0.03)
    pp_cpts.set_profile(net, "load", "p_mw", [0.02, 0.04], index=1)
    net.line.at[1, "in_service"] = False
    profiles = on_clock(net, read_profiles(net), Clock(2))
    with pytest.warns(pp_cpts.CptsWarning, match="unsupplied"):
        (case,) = read_cases(net, read_stations(net), profiles, ["base"], np.zeros(0), False)
    assert case.unsupplied_mw == pytest.approx([0.03, 0.04])
    assert case.at(np.array([1, 1, 0])).unsupplied_mw == pytest.approx([0.04, 0.04, 0.03])
    assert case.unsupplied_rows == ["load 1 (bakery)", "motor 0", "ward 0", "asymmetric_load 0"]

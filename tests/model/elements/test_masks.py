"""True and False equal 1 and 0 in Python, but never name a row."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_cpts
from pp_cpts.core.checks import Lookup
from pp_cpts.model.elements.controllers import unused_series
from pp_cpts.model.elements.net import empty_net
from pp_cpts.model.elements.profiles import read_profiles

MASKS = [
    True,
    np.False_,
    [True, False, True],
    [2, True],
    np.array([True, False, True]),
    pd.Series([True, False, True]),
    pd.Series([True, False, None], dtype="boolean"),
    pd.Index([True, False]),
]


@pytest.fixture
def net():
    """Three buses with a load each, and two stations."""
    net = empty_net()
    pp.create_loads(net, pp.create_buses(net, 3, 0.4), 0.01)
    for node in (0, 1):
        pp_cpts.create_evcs(net, 2, node, "Volt", 10)
    return net


def test_a_mask_is_refused_wherever_indices_belong(net):
    calls = [
        lambda mask: pp_cpts.set_profile(net, "load", "scaling", [1, 2], index=mask),
        lambda mask: pp_cpts.set_profile(net, "evcs", "pv_mw", [1, 2], index=mask),
        lambda mask: pp_cpts.create_evcs(net, mask, 0, "Volt", 10),
        lambda mask: pp_cpts.create_evcs(net, 0, mask, "Volt", 10),
        lambda mask: pp_cpts.update_evcs(net, mask, capacity_vph=5),
        lambda mask: pp_cpts.update_evcs(net, 0, bus=mask),
        lambda mask: pp_cpts.drop_evcs(net, mask),
        lambda mask: pp_cpts.nearest_site(net, None, 0, 0, bus=mask),
    ]
    stations = net.evcs.copy()
    loads = net.load.copy()
    for call in calls:
        for mask in MASKS:
            with pytest.raises(pp_cpts.InputError, match="True|False"):
                call(mask)
    pd.testing.assert_frame_equal(net.evcs, stations)
    pd.testing.assert_frame_equal(net.load, loads)


def test_the_remedy_for_a_mask_selects_its_rows(net):
    mask = net.load.bus == 1
    with pytest.raises(pp_cpts.InputError, match=r"give net.load.index\[mask\]"):
        pp_cpts.set_profile(net, "load", "scaling", [1, 2], index=mask)
    pp_cpts.set_profile(net, "load", "scaling", [1, 2], index=net.load.index[mask])
    assert list(read_profiles(net).attached["load", "scaling"]) == [1]


def test_true_and_false_are_refused_as_the_columns_of_a_profile(net):
    with pytest.raises(pp_cpts.InputError, match="header of the table for load.p_mw holds True or False"):
        pp_cpts.set_profile(net, "load", "p_mw", pd.DataFrame({True: [1, 2], False: [3, 4]}))


def test_masks_are_refused_as_a_controllers_rows_and_steps(net):
    source = DFData(pd.DataFrame({"homes": [0.1, 0.2]}))
    ConstControl(net, "load", "p_mw", [False, True, True, False, False], profile_name="homes", data_source=source)
    with pytest.raises(pp_cpts.InputError, match="row 0: element_index holds True or False"):
        pp_cpts.set_controller_profiles(net, range(2))
    with pytest.raises(pp_cpts.InputError, match="time_steps holds True or False"):
        pp_cpts.set_controller_profiles(net, source.df.homes > 0.15)
    pp_cpts.set_profile(net, "load", "p_mw", [1, 2], index=[0, 1])
    assert unused_series(net) == [0]


def test_a_lookup_takes_true_for_a_name_but_never_for_the_id_1():
    lookup = Lookup([0, 1, "True"])
    assert lookup.positions(pd.Series([False, True])).tolist() == [-1, 2]
    assert lookup.positions(pd.Series([1, np.True_, 0, np.False_], dtype=object)).tolist() == [1, 2, 0, -1]

import pandapower as pp
import pandas as pd
import pytest

from pp_cpts.io.study.net_json import read_net
from tests import systems


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.json"


def test_every_table_is_as_pandapower_reads_it(path, town):
    net = town[0]
    net.storage["owner"] = pd.Series(dtype=object)
    net.shunt["step"] = net.shunt["step"].astype("float32")
    pp.to_json(net, path)
    ours, theirs = read_net(path), pp.from_json(path)
    assert list(ours) == list(theirs)
    assert "owner" in ours.storage
    for name, table in theirs.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], table, obj=name)


def test_a_change_to_one_net_read_does_not_reach_the_next(path):
    pp.to_json(systems.feeder(), path)
    pp.create_sgen(first := read_net(path), 1, 0.5)
    first.storage["owner"] = "Volt"
    second = read_net(path)
    assert second.sgen.empty
    assert "owner" not in second.storage


def test_a_net_within_a_net_stays_apart(path):
    net = systems.feeder(3)
    net["earlier"] = systems.feeder(2)
    pp.to_json(net, path)
    read = read_net(path)
    assert (len(read.bus), len(read["earlier"].bus)) == (3, 2)

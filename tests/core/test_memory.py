import subprocess
import sys

import pytest

import pp_cpts
from pp_cpts.traffic.assignment.solver import Assignment

WEEK_ON_A_LATTICE = """
import resource, networkx as nx, pandas as pd, pp_cpts
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
road = nx.DiGraph(nx.grid_2d_graph(70, 70))
nx.set_edge_attributes(road, 1, "free_flow_min")
nx.set_edge_attributes(road, 900, "capacity_vph")
trips = pd.DataFrame({"origin": [(0, 0)], "destination": [(69, 69)], "gv_vph": [100], "ev_vph": [0]})
pp_cpts.set_demand(road, trips, profile=[1] * 672, period_h=0.25)
try:
    pp_cpts.run_traffic_assignment(road)
except pp_cpts.InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on a process's memory")
def test_a_study_that_will_not_fit_under_a_cap_is_refused_by_its_estimate():
    output = subprocess.run(
        [sys.executable, "-c", WEEK_ON_A_LATTICE], capture_output=True, text=True, check=True
    ).stdout
    assert "The traffic of 19,320 links, 1 trip rows and 672 periods would need about 3.9 GB" in output


def test_memory_that_runs_out_all_the_same_is_explained(town, monkeypatch):
    monkeypatch.setattr(Assignment, "solve", lambda *arguments: bytearray(2**60))
    with pytest.raises(pp_cpts.InputError, match="more memory than is free"):
        pp_cpts.run_pricing_equilibrium(*town)

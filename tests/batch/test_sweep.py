import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

import pp_cpts
from pp_cpts import run_sweep
from pp_cpts.batch import run as sweep_module
from pp_cpts.cli.commands import main
from tests import systems

VARIANTS = {"ev_share": [0.015, 0.02], "tariff": [100, 110, "optimal"]}


@pytest.fixture(scope="module")
def serial():
    return run_sweep(*systems.town(), VARIANTS, workers=1, effort=0.2)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        yield local


def test_a_row_is_the_run_of_its_variant(serial, town):
    net, road = town
    pp_cpts.update_demand(road, ev_share=0.02)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=110, effort=0.2)
    assert serial.loc[4, ["ev_share", "tariff", "dso_profit", "error"]].tolist() == [0.02, 110, result.dso_profit, ""]


def test_local_processes_give_the_same_table(serial, town):
    pd.testing.assert_frame_equal(run_sweep(*town, VARIANTS, workers=2, effort=0.2), serial)


def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(serial, town, cluster, tmp_path):
    with Client(cluster) as client:
        process_of, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not list(tmp_path.rglob("*.json")):
                time.sleep(0.02)
            killed.append(next(worker for worker, tasks in client.processing().items() if tasks))
            os.kill(process_of[killed[0]], signal.SIGTERM)

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        table = run_sweep(*town, VARIANTS, executor=client.get_executor(), out=tmp_path, effort=0.2)
        killer.join(10)
        assert killed
        assert killed[0] not in client.nthreads()
    pd.testing.assert_frame_equal(table, serial)


def test_the_command_line_sweeps_on_a_scheduler(serial, town, cluster, tmp_path):
    pp_cpts.save_study(tmp_path / "study", *town)
    (tmp_path / "variants.toml").write_text("[combine]\nev_share = [0.015, 0.02]\n[[variant]]\ntariff = 100\n")
    paths = [str(tmp_path / "study"), str(tmp_path / "variants.toml"), "--out", str(tmp_path / "out")]
    outcome = CliRunner().invoke(main, ["sweep", *paths, "--effort", "0.2", "--scheduler", cluster.scheduler_address])
    assert outcome.exit_code == 0, outcome.output
    profits = pd.read_csv(tmp_path / "out" / "sweep.csv")["dso_profit"]
    assert profits.tolist() == pytest.approx(serial["dso_profit"][[0, 3]].tolist())


def test_a_killed_sweep_resumes_with_the_variants_left(serial, town, tmp_path, monkeypatch):
    script = (
        "import sys, pp_cpts; from tests import systems;"
        f"pp_cpts.run_sweep(*systems.town(), {VARIANTS}, workers=1, effort=0.2, out=sys.argv[1])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=systems.__file__.rpartition("tests")[0]
    ) as process:
        while len(list(tmp_path.rglob("*.json"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    n_saved, calls, run_variant = len(list(tmp_path.rglob("*.json"))), [], sweep_module.run_variant
    monkeypatch.setattr(sweep_module, "run_variant", lambda *task: calls.append(1) or run_variant(*task))
    pd.testing.assert_frame_equal(run_sweep(*town, VARIANTS, workers=1, effort=0.2, out=tmp_path), serial)
    assert n_saved >= 2
    assert len(calls) == 6 - n_saved

    town[1].edges["west", "north"]["free_flow_min"] = 9
    changed = run_sweep(*town, [{"ev_share": 0.015, "tariff": 100}], effort=0.2, out=tmp_path)
    assert changed.at[0, "profit Volt"] != serial.at[0, "profit Volt"]


class Fatal(int):
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.parametrize(
    ("bad", "error"), [({"stations": {"mall": {"bus": 99}}}, "bus 99"), ({"seed": Fatal()}, "Terminated")]
)
def test_a_failing_variant_is_a_row_and_the_rest_go_on(town, bad, error):
    with pytest.warns(pp_cpts.CptsWarning, match="1 of 2 variants failed"):
        table = run_sweep(
            *town,
            [bad, {"stations": {"mall": {"road_node": "west"}}, "choice": pp_cpts.ChargingChoice(220)}],
            workers=1 + ("seed" in bad),
            tariff=120,
            effort=0,
        )
    assert error in table.at[0, "error"]
    assert table["converged"].tolist() == [False, True]
    assert table.at[1, "stations.mall.road_node"] == "west"


def test_a_misspelt_setting_stops_the_sweep_before_it_starts(town):
    with pytest.raises(pp_cpts.InputError, match="Variant 1.*Did you mean 'ev_share'"):
        run_sweep(*town, [{"seed": 1}, {"evshare": 0.1}])

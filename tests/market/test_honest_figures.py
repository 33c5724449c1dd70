import threading
import warnings
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import ChargingChoice, ConvergenceWarning, CptsWarning, run_pricing_equilibrium
from tests import systems


def quietly(*study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CptsWarning)
        return run_pricing_equilibrium(*study, **options)


@pytest.fixture
def choosing(town):
    pp_cpts.update_demand(town[1], choice=ChargingChoice(220))
    return town


@pytest.mark.parametrize("site", [{"pv_mw": 0.05}, {"max_draw_mw": 1}, {"demand_charge_per_mw": 10}])
def test_equipment_without_drivers_draws_nothing(choosing, site):
    pp_cpts.update_demand(choosing[1], ev_profile=[0, 0])
    pp_cpts.update_evcs(choosing[0], "mall", **site)
    result = run_pricing_equilibrium(*choosing)
    assert result.load_mw.max(axis=None) == 0 and result.draw_mw.max(axis=None) < 1e-7
    assert result.mean_tariffs["energy_weighted"].isna().all() and "nan" not in result.summary()


def test_an_idle_stations_price_does_not_move_the_mean_in_the_summary(choosing):
    pp_cpts.create_evcs(choosing[0], 3, "west", "Dear", name="dear", min_price_per_mwh=2000, max_price_per_mwh=2000)
    result = run_pricing_equilibrium(*choosing, tariff=100)
    paid = (result.price * result.load_mw).to_numpy().sum() / result.load_mw.to_numpy().sum()
    assert paid < 250 and f"mean price of {paid:.1f}" in result.summary()
    assert np.isnan(result.mean_tariffs.at["dear", "energy_weighted"])


@pytest.mark.parametrize("method", ["gradient", "aem"])
def test_an_overload_is_told_once_and_as_a_fault_of_the_grid(choosing, method):
    systems.put_behind_weak_line(choosing[0], "mall", 0.002)
    with pytest.warns(ConvergenceWarning, match="overloads the grid"):
        result = run_pricing_equilibrium(*choosing, tariff=100, method=method)
    assert (result.converged, result.status) == (False, "limits_broken")
    assert result.summary().count("(weak line)") == 1 and "not converged" not in result.summary().lower()


@pytest.mark.parametrize("game", ["competitive", "regulated"])
def test_negative_tariffs_replay(choosing, game):
    pp_cpts.set_profile(choosing[0], "ext_grid", "price_per_mwh", [-20, 70])
    result = quietly(*choosing, tariff="dlmp", game=game)
    assert result.tariff.min(axis=None) < 0
    assert quietly(*choosing, tariff=result.tariff, game=game).dso_profit == pytest.approx(result.dso_profit, abs=0.01)


def test_a_charge_that_outlasts_its_period_is_reported(choosing):
    pp_cpts.update_evcs(choosing[0], "mall", charging_time_min=70)
    with pytest.warns(CptsWarning, match="'mall' a charge takes up to 70 minutes, which outlasts a period of 60"):
        pp_cpts.run_traffic_assignment(*choosing[::-1])


@pytest.mark.parametrize("site", [{"queue_factor": 0.02}, {"battery_mw": 0.1, "battery_mwh": 0.2}])
def test_an_optimum_that_is_the_flat_tariff_is_its_result_too(town, site):
    for station in ("mall", "depot"):
        pp_cpts.update_evcs(town[0], station, min_tariff_per_mwh=120, **site)
    best, flat = quietly(*town), quietly(*town, tariff="flat")
    assert best.figures["gain_over_flat"] == 0 and best.dso_profit == flat.dso_profit


def test_the_planners_bound_says_what_it_holds_fixed(choosing):
    assert "With the roads' travel times held" in run_pricing_equilibrium(*choosing, tariff=120).summary()


def test_a_sweep_varies_the_choices_settings_and_always_has_its_columns(choosing):
    table = pp_cpts.run_sweep(*choosing, {"station_dispersion": [0.5, 2]}, tariff=100, workers=1)
    pp_cpts.update_demand(choosing[1], choice=ChargingChoice(220, station_dispersion=2))
    assert table.at[0, "welfare"] != table.at[1, "welfare"] == quietly(*choosing, tariff=100).figures["welfare"]
    with pytest.warns(CptsWarning, match="1 of 1 variants failed"):
        failed = pp_cpts.run_sweep(*choosing, {"station_dispersion": [-1]}, tariff=100)
    own = {"profit Volt", "profit Ampere", "welfare_bound", "welfare_gap"}
    assert set(table) - set(failed) == own and failed.at[0, "status"] == "failed"


class Failing(Executor):
    def __init__(self, error):
        self.error = error

    def submit(self, *task):
        future = Future()
        future.cancel() if self.error is None else future.set_exception(self.error)
        return future


@pytest.mark.parametrize(
    ("error", "cause"), [(None, "cancelled"), (BrokenExecutor("killed"), "killed"), (KeyboardInterrupt(), "Ctrl-C")]
)
def test_starts_that_an_executor_loses_are_reported_beside_the_best_point(choosing, error, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        result = run_pricing_equilibrium(*choosing, executor=Failing(error))
    assert result.status == "stopped" and result.figures["energy_mwh"] > 0


def test_a_busy_executor_does_not_outlast_the_time_limit(choosing):
    with ThreadPoolExecutor(1) as executor:
        executor.submit((release := threading.Event()).wait, 120)
        with pytest.warns(ConvergenceWarning, match="time limit"):
            result = run_pricing_equilibrium(*choosing, executor=executor, time_limit_s=1)
        assert result.status == "stopped" and not release.is_set()
        release.set()


def test_a_run_needs_no_writable_views_of_tables(paper):
    """As under pandas 3."""
    if not pd.__version__.startswith("2"):
        pytest.skip("every test runs that way")
    with pd.option_context("mode.copy_on_write", True):
        assert run_pricing_equilibrium(*paper, tariff=120).converged

import copy
import math
import signal
from concurrent.futures import ThreadPoolExecutor

import loky
import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import differential_evolution

import pp_cpts
from pp_cpts import run_pricing_equilibrium
from pp_cpts.market.dso.step import Dso
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.progress import Progress
from pp_cpts.simulate.pricing.questions import _position
from tests import systems


def monopoly():
    """Load is 4.5 (1 - 1.5 (price - 200) / 200) MW, so the best price is (1000 / 3 + tariff) / 2."""
    road, net = nx.DiGraph([("A", "B", {"free_flow_min": 5, "capacity_vph": math.inf})]), systems.feeder(1)
    bounds = {"max_price_per_mwh": 330, "max_tariff_per_mwh": 300, "max_mean_tariff_per_mwh": 300}
    pp_cpts.create_evcs(net, 0, "A", "Volt", 1000, **bounds)
    pp_cpts.set_demand(road, systems.trips(("A", "B", 0, 100)), period_h=0.5)
    return net, road


def test_two_monopolies_in_a_chain_as_solved_by_hand():
    result = run_pricing_equilibrium(*monopoly())
    tariff = (1000 / 3 + 50) / 2
    price = (1000 / 3 + tariff) / 2
    assert [result.tariff.iat[0, 0], result.price.iat[0, 0]] == pytest.approx([tariff, price], abs=0.05)
    assert result.dso_profit == pytest.approx(0.5 * (tariff - 50) * 4.5 * (1 - 1.5 * (price - 200) / 200))


def test_regret_of_given_prices_as_solved_by_hand():
    regret = pp_cpts.compute_regret(*monopoly(), price=200, tariff=100)
    assert regret["Volt"] == pytest.approx(0.5 * 4.5 * 1.5 / 200 * (650 / 3 - 200) ** 2)
    with pytest.raises(pp_cpts.InputError, match="outside its bounds"):
        pp_cpts.compute_regret(*monopoly(), price=400, tariff=100)


@pytest.mark.filterwarnings("ignore:Not converged. no pure")
@pytest.mark.parametrize("seed", range(8))
def test_differential_evolution_finds_no_gain_that_regret_missed(seed):
    net, road, _ = systems.random_system(seed, n_operators=1 + seed % 4, n_periods=1 + seed % 3 % 2)
    result = run_pricing_equilibrium(net, road, tariff=120 if seed % 3 else "optimal")
    game, *_, start, _ = _position(net, road, result.price, result.tariff, "competitive")
    tariff = result.tariff.to_numpy()
    for name, own in zip(game.players, game.owned):

        def loss(own_price, own=own):
            price = start.price.copy()
            price[own] = own_price
            return -((price - tariff) * game.respond(price, 1e-12).load_mw)[own].sum()

        found = differential_evolution(
            loss, [(150, 250)] * own.sum(), rng=0, maxiter=25, popsize=8, tol=0, polish=False
        )
        assert loss(start.price[own]) - found.fun <= result.regret[name] + 1e-3
    assert result.converged == (result.regret <= result.epsilon).all()


@pytest.mark.parametrize("game", ["competitive", "cooperative"])
def test_the_dsos_slopes_are_finite_differences_of_the_operators_equilibrium(paper, game):
    tariff = np.random.default_rng(0).uniform(100, 150, (6, 4))
    played, *_, response, _ = _position(*paper, 230, 120, game)
    response = price_equilibrium(Tangent(played, tariff, response), tariff, 1e-9).response
    tangent, step = Tangent(played, tariff, response), 0.02 * np.random.default_rng(1).normal(size=(6, 4))
    up, down = (price_equilibrium(tangent, tariff + sign * step, 1e-9).response for sign in (1, -1))
    (price_slope,), (load_slope,), *_ = tangent.sensitivities()
    np.testing.assert_allclose(price_slope @ step.ravel(), (up.price - down.price).ravel() / 2, atol=2e-5)
    np.testing.assert_allclose(load_slope @ step.ravel(), (up.load_mw - down.load_mw).ravel() / 2, atol=2e-6)
    dso = Dso(None, None, None, 1.0, "CLARABEL", 1.0)
    welfare_slope = dso.worth_gradient(response).ravel() @ price_slope
    worth = [dso.worth(moved, played.schedule(tariff, moved)) for moved in (up, down)]
    assert welfare_slope @ step.ravel() == pytest.approx((worth[0] - worth[1]) / 2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Not converged. AEM")
@pytest.mark.parametrize("method", ["gradient", "aem"])
@pytest.mark.parametrize("game", ["competitive", "cooperative"])
@pytest.mark.parametrize(
    "tariff", ["optimal", "dlmp", 110, pd.DataFrame({"depot": [90, 130], "mall": [100, 140]})], ids=str
)
def test_both_methods_serve_every_game_and_tariff(town, method, game, tariff):
    result = run_pricing_equilibrium(*town, method=method, game=game, tariff=tariff, effort=0.2)
    assert result.regret.index.tolist() == (["Volt", "Ampere"] if game == "competitive" else ["alliance"])
    regret = pp_cpts.compute_regret(*town, result.price, result.tariff, game=game)
    assert result.regret.tolist() == pytest.approx(regret.tolist(), abs=0.01)
    assert method == "aem" or result.converged
    if isinstance(tariff, str) and tariff == "dlmp":
        np.testing.assert_allclose(result.tariff, result.grid.dlmp[[5, 20]], rtol=5e-3)
    elif not isinstance(tariff, str):
        assert result.tariff["mall"].tolist() == ([110, 110] if isinstance(tariff, int) else [100, 140])


@pytest.mark.filterwarnings("ignore:Not converged. AEM")
def test_aem_repeats_with_its_seed(town):
    first, again, other = (run_pricing_equilibrium(*town, method="aem", seed=seed, effort=0) for seed in (1, 1, 2))
    assert first.history.equals(again.history)
    assert first.history["mean_tariff"][0] != other.history["mean_tariff"][0]


def test_a_run_writes_res_evcs_and_nothing_else(town):
    net, road = town
    before, road_before = pp.to_json(net), copy.deepcopy(road)
    result = run_pricing_equilibrium(net, road, tariff=120, effort=0)
    table = net.pop("res_evcs")
    assert (
        table.pivot(index="period", columns="name", values="p_mw")["mall"].tolist() == result.load_mw["mall"].tolist()
    )
    assert pp.to_json(net) == before
    assert list(road.edges(data=True)) == list(road_before.edges(data=True))


def test_progress_shows_only_when_asked_or_on_a_terminal(town, capsys):
    run_pricing_equilibrium(*town, tariff=120, effort=0)
    assert capsys.readouterr().err == ""
    run_pricing_equilibrium(*town, tariff=120, effort=0, progress=True)
    assert "checking the equilibrium" in capsys.readouterr().err


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, loky.ProcessPoolExecutor])
def test_the_multi_start_ends_the_same_on_an_executor(pool):
    net, road = systems.town()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 70, 60])
    pp_cpts.set_profile(net, "load", "scaling", [0.7, 0.9, 0.8])
    pp_cpts.update_demand(road, profile=[0.7, 1.0, 0.8], dispersion=0.5)
    serial = run_pricing_equilibrium(net, road)
    with pool(2) as executor:
        submitted, submit = [], executor.submit
        executor.submit = lambda *arguments: submitted.append(1) or submit(*arguments)
        parallel = run_pricing_equilibrium(net, road, executor=executor)
    assert len(submitted) > 1
    np.testing.assert_allclose(parallel.tariff, serial.tariff, atol=1e-6)


@pytest.mark.parametrize("method", ["gradient", "aem"])
def test_ctrl_c_returns_the_best_point_so_far(paper, monkeypatch, method):
    log = Progress.log

    def log_and_interrupt(record, stage, point):
        if stage in ("climb", "aem") and not record.budget.interrupted:
            signal.raise_signal(signal.SIGINT)
        return log(record, stage, point)

    monkeypatch.setattr(Progress, "log", log_and_interrupt)
    monkeypatch.setattr("pp_cpts.market.compile._THREADED_PRICES", 0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    with pytest.warns(pp_cpts.ConvergenceWarning, match="Ctrl-C"):
        result = run_pricing_equilibrium(*paper, method=method, effort=0)
    assert not result.converged
    assert result.dso_profit > (6000 if method == "gradient" else 5000)
    assert result.regret.isna().all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
def test_a_time_limit_that_is_over_at_once_still_gives_a_result(paper):
    result = run_pricing_equilibrium(*paper, time_limit_s=1e-6)
    assert not result.converged
    assert "time limit" in result.summary()
    assert "not measured" in result.summary()


def test_the_synthetic_city_is_seeded_and_runs():
    net, road = pp_cpts.networks.synthetic_city(36, 30, 4, 2, 2, seed=3)
    again = pp_cpts.networks.synthetic_city(36, 30, 4, 2, 2, seed=3)[1]
    assert road.graph["demand"]["trips"].equals(again.graph["demand"]["trips"])
    assert run_pricing_equilibrium(net, road, game="cooperative", effort=0).converged

"""CMA-ES as an outside judge of a result. It sees only profits, and shares no search with the package."""

import warnings
from dataclasses import replace

import numpy as np

import pp_cpts
from pp_cpts.core.budget import Budget
from pp_cpts.market.compile import compile_market
from pp_cpts.market.options import Options
from pp_cpts.simulate.study.reading import read_day_study, read_traffic
from pp_cpts.traffic.choice.drivers import drivers_of

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import cma


def _best_found(value_of, start, low, high, n_calls, seed):
    """From the start, with wide steps and then with narrow ones."""
    best = -np.inf
    for step in (0.25, 0.02):
        settings = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "maxfevals": n_calls // 2}
        search = cma.CMAEvolutionStrategy(np.clip((start - low) / (high - low), 0, 1).ravel(), step, settings)
        search.optimize(lambda share: -value_of(low + (high - low) * np.reshape(share, start.shape)))
        best = max(best, -search.result.fbest)
    return best


def operators_gains(net, road, result, n_solves, seed=0):
    """The most that each operator was found to gain on the true model, as a share of the tolerated gain."""
    drivers = drivers_of(read_traffic(net, road))
    price, tariff = result.price.to_numpy(), result.tariff.to_numpy()
    start, gains = drivers.respond(price, 1e-10), {}
    for operator in result.operator_profit.index:
        own = (net.evcs["operator"] == operator).to_numpy()

        def profit(own_price, own=own):
            trial = price.copy()
            trial[:, own] = own_price
            earnings = (trial - tariff) * drivers.respond(trial, 1e-9, start).load_mw
            return road.graph["demand"]["period_h"] * earnings[:, own].sum()

        low, high = (net.evcs[f"{end}_price_per_mwh"].to_numpy()[own] for end in ("min", "max"))
        best = _best_found(profit, price[:, own], low, high, n_solves // len(result.operator_profit), seed)
        gains[operator] = (best - profit(price[:, own])) / result.epsilon[operator]
    return gains


def tariff_gain(net, road, result, n_tariffs, seed=0):
    """The most that another allowed tariff was found to add, as a share of the charging margin.

    Tariffs are tried at the result's road costs, and the best one is then judged by a whole run.
    """
    low, high, cap = (net.evcs[f"{name}_tariff_per_mwh"].to_numpy() for name in ("min", "max", "max_mean"))
    compiled = compile_market(read_day_study(net, road, Options()).market_inputs(), Options(), Budget())
    at = (market := compiled.truth).game.respond(result.price.to_numpy())
    market, tried = replace(market, game=market.game.surrogate(at, 0, 10**6)), []
    near = market.evaluate(result.tariff.to_numpy(), market.point(result.tariff.to_numpy(), at, compiled.start.grid))

    def merit(tariff):
        tariff = low + (tariff - low) * (cap - low) / np.maximum(tariff.mean(axis=0) - low, cap - low)
        tried.append((market.evaluate(tariff, near).merit, tariff))
        return tried[-1][0]

    _best_found(merit, result.tariff.to_numpy(), low, high, n_tariffs, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp_cpts.CptsWarning)
        best = max(tried, key=lambda pair: pair[0])[1]
        other = pp_cpts.run_pricing_equilibrium(net, road, tariff=0 * result.tariff + best)
    return (other.dso_profit - result.dso_profit) / abs(result.figures["charging_margin"])

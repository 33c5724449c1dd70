"""An objective of your own, minimised by SciPy: hourly tariffs that flatten the charging load, at the same mean."""

import numpy as np
from scipy.optimize import minimize

import pp_cpts

net, road = pp_cpts.networks.nguyen_dupuis_case18()
pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
market = pp_cpts.Market(net, road, game="regulated")
flat = market.evaluate(120)


def outcome_of(by_period):
    return market.evaluate((0 * flat.tariff).add(by_period, axis=0))


def variance(by_period):
    """Of the total load, with its gradient by the chain rule."""
    outcome = outcome_of(by_period)
    total_mw = outcome.load_mw.sum(axis=1)
    slopes = outcome.load_by_tariff().groupby(level="period").sum().T.groupby(level="period").sum()
    return 1000 * total_mw.var(ddof=0), 2000 * slopes.to_numpy() @ (total_mw - total_mw.mean()) / len(total_mw)


start = np.full(len(flat.tariff), 120.0)
differences = [(variance(start + step)[0] - variance(start - step)[0]) / 0.2 for step in 0.1 * np.eye(len(start))]
error = np.abs(variance(start)[1] - differences).max() / np.abs(differences).max()
print(f"The gradient is within {error:.2%} of finite differences.")

same_mean = {"type": "eq", "fun": lambda by_period: by_period.mean() - 120}
best = minimize(variance, start, jac=True, bounds=[(60, 180)] * len(start), constraints=same_mean, method="SLSQP")
result = market.audit(outcome_of(best.x))
print("Tariffs:", best.x.round())
print(f"The peak falls from {flat.load_mw.sum(axis=1).max():.2f} to {result.load_mw.sum(axis=1).max():.2f} MW.")
print("Audit:", result.status)

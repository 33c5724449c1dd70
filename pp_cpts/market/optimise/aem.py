"""Algorithm 1 of the paper: approximation by elasticity matrices."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from pp_cpts.charging.sites.plain import Sensitivities
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.findings import Status
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.game import Game
from pp_cpts.market.optimise.dlmp import guess_dlmps
from pp_cpts.market.progress import Answer, Progress, Snapshot

# From section 4.1 of the paper.
PROXIMITY = 0.2
N_TRIALS = 5
MAX_ITERATIONS = 30
TOLERANCE = 0.005
# The paper gives no values for these.
_PRICE_STEP = 0.01  # of the price span, for the finite differences (31)
_RIDGE_OWN, _RIDGE_CROSS = 1.0, 10.0  # W in (35)


def run_aem(model: MarketModel, progress: Progress, rule: str, seed: int) -> None:
    """`rule` is "optimal", "dlmp" or any other for a fixed tariff. The progress holds the point to start from."""
    try:
        _iterate(model, progress, rule, np.random.default_rng(seed))
    except SolverError as error:
        progress.solver_failed(str(error))


def _iterate(model: MarketModel, progress: Progress, rule: str, generator: np.random.Generator) -> None:
    game, space, last = model.game, model.dso.space, progress.answer.point
    fit = _DemandFit(len(game.owner), model.dso.solver)
    points: list[Point] = []
    for iteration in range(MAX_ITERATIONS):
        is_trial = rule == "optimal" and iteration < N_TRIALS
        tariff, response, controls = last.tariff, last.response, None
        if is_trial:
            tariff = space.allowed(generator.uniform(space.low, space.high, space.shape))
        elif rule == "optimal":
            tariff, controls = _dso_step(model, points, fit)
        elif rule == "dlmp" and points:
            tariff, step = guess_dlmps(model, last)
            controls = step.controls
        if not np.array_equal(allowed := np.clip(response.price, *game.bounds(tariff)), response.price):
            response = game.respond(allowed, near=response)
        for player in game.movers(tariff):
            response = operator_step(game, tariff, game.owned[player], response)
        points.append(last := model.at(tariff, response, last.grid, controls))
        progress.log("trial" if is_trial else "aem", Snapshot.of(last, game.period_h))
        changes = progress.rows[-1]
        has_settled = not is_trial and changes["tariff_change"] < TOLERANCE and changes["price_change"] < TOLERANCE
        # Algorithm 1 returns its last point. If that breaks grid limits, an earlier one that does so less stays.
        may_yield = rule == "optimal" and iteration > N_TRIALS and not has_settled
        if not may_yield or _violation(last) <= _violation(progress.answer.point):
            progress.answer = Answer(last)
        if has_settled:
            return
    progress.fail(
        Status.STOP_RULE_MISSED,
        f"AEM did not meet its stop rule in {MAX_ITERATIONS} iterations: tariffs last changed by "
        f"{changes['tariff_change']:.2%} and prices by {changes['price_change']:.2%}, and the rule is {TOLERANCE:.1%}",
    )


def _violation(point: Point) -> float:
    return point.grid.violation_mwh if point.grid.violation_mwh > 1e-6 else 0.0


def operator_step(game: Game, tariff: Floats, own: Bools, response: Response) -> Response:
    """Lines 5 and 6: measure E_t by (31), and maximise (25) on the tangent P + E (price - present price)."""
    stations, price = np.flatnonzero(own[0]), response.price
    step = _PRICE_STEP * game.price_span
    columns = []
    for station in stations:
        raised = price.copy()
        raised[:, station] += step
        columns.append((game.respond(raised, near=response).load_mw - response.load_mw)[:, stations] / step)
    elasticity = np.stack(columns, axis=2)  # period x load x price
    load_mw, margin = response.load_mw[:, stations], (price - tariff)[:, stations]

    def loss(flat_change: Floats) -> tuple[float, Floats]:
        change = flat_change.reshape(margin.shape)
        new_load = load_mw + np.einsum("tij,tj->ti", elasticity, change)
        gradient = new_load + np.einsum("tij,ti->tj", elasticity, margin + change)
        return -float(((margin + change) * new_load).sum()), -gradient.ravel()

    # E_t need not be negative definite, so this is a local search from the present prices.
    bounds = list(zip((game.low - price)[own], (game.high - price)[own]))
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, np.zeros(margin.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    new_price = price.copy()
    new_price[own] += best.x
    return game.respond(np.clip(new_price, game.low, game.high), near=response)


def history_weights(count: int) -> Floats:
    """The paper's weights on past iterations, oldest first."""
    age = np.arange(count)[::-1]
    return np.where(age <= 9, 10.0 - age, np.where(age <= 19, 1 - 0.1 * (age - 10), 0.1))


class _DemandFit:
    """(35) for one period: weighted least squares for F, whose symmetric part may not be positive."""

    def __init__(self, n_stations: int, solver: str) -> None:
        self._solver = solver
        self._ridge = np.where(np.eye(n_stations), _RIDGE_OWN, _RIDGE_CROSS)
        self._slope = cp.Variable((n_stations, n_stations))
        self._inputs, self._outputs = cp.Parameter(self._slope.shape), cp.Parameter(self._slope.shape)
        misfit = cp.sum_squares(self._inputs @ self._slope.T - self._outputs)
        ridge = cp.sum_squares(cp.multiply(np.sqrt(self._ridge), self._slope))
        self._problem = cp.Problem(cp.Minimize(misfit + ridge), [self._slope + self._slope.T << 0])

    def __call__(self, tariffs: Floats, values: Floats, *, falling: bool = True) -> tuple[Floats, Floats]:
        """From iteration x station data: the slope, and the fitted value at the last tariff."""
        weights = history_weights(len(tariffs))
        mean_tariff, mean_value = weights @ tariffs / weights.sum(), weights @ values / weights.sum()
        inputs, outputs = (np.sqrt(weights)[:, None] * data for data in (tariffs - mean_tariff, values - mean_value))
        gram, moments = inputs.T @ inputs, outputs.T @ inputs
        slope = np.array([np.linalg.solve(gram + np.diag(ridge), row) for ridge, row in zip(self._ridge, moments)])
        if falling and np.linalg.eigvalsh(slope + slope.T).max() > 0:
            size, unit = len(slope), max(np.abs(outputs).max(), 1e-12)
            basis, self._inputs.value = np.linalg.qr(np.vstack([inputs, np.zeros((size, size))]))
            self._outputs.value = basis[: len(outputs)].T @ outputs / unit
            solve(self._problem, self._solver)
            slope = unit * self._slope.value
        return slope, mean_value + slope @ (tariffs[-1] - mean_tariff)


def _dso_step(model: MarketModel, points: list[Point], fit: _DemandFit) -> tuple[Floats, list[Floats]]:
    """Lines 9 and 3: fit F_t to the history, and solve (32)-(34). Returns the tariff and the grid's controls."""
    dso, last = model.dso, points[-1]
    tariffs, prices, loads = np.array(
        [(point.tariff, point.response.price, point.schedule.draw_mw) for point in points]
    ).transpose(1, 2, 0, 3)
    load_slopes, fitted_mw = zip(*map(fit, tariffs, loads))
    price_slopes = [fit(*period, falling=False)[0] for period in zip(tariffs, prices) if dso.seeks_welfare]
    forecast = dso.forecast(
        last, np.array(fitted_mw), Sensitivities(price_slopes, list(load_slopes), list(load_slopes), price_slopes)
    )
    held_back = forecast.gain._replace(
        curvature=[block - PROXIMITY * np.eye(len(block)) for block in forecast.gain.curvature]
    )
    step = dso.step(forecast._replace(gain=held_back), dso.supply.linearised(last.grid))
    return step.tariff, step.controls

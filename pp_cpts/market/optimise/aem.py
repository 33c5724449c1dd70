"""Algorithm 1 of the paper: approximation by elasticity matrix (AEM).

Each party replaces the levels below it by a linear demand, with one matrix of slopes for each period:

- A charging network operator (the paper's CNO) measures its matrix E, d load / d price, by finite differences.
- The DSO fits its matrix F, d load / d tariff, to the tariffs and loads of the iterations so far.

In each iteration the DSO moves, and then each operator in turn. The DSO's first tariffs are random, to give the fit
its data. The run ends once tariffs and prices stand still, which does not prove an equilibrium.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from pp_cpts.charging.sites.plain import Sensitivities
from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.errors import SolverError
from pp_cpts.core.findings import Status
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NEGLIGIBLE_VIOLATION_MWH, MarketModel
from pp_cpts.market.operators.game import Game
from pp_cpts.market.optimise.dlmp import guess_dlmps
from pp_cpts.market.progress import Answer, Progress, Snapshot

# From section 4.1 of the paper.
PROXIMITY = 0.2  # the weight of the proximal term in (32), which keeps the DSO's step short
N_TRIALS = 5  # random tariffs, before the DSO's first step
MAX_ITERATIONS = 30
TOLERANCE = 0.005  # of the relative change in tariffs and in prices
# The paper gives no values for these.
_PRICE_STEP = 0.01  # of the price span, for the finite differences (31)
_RIDGE_DIAGONAL = 1.0  # W in (35)
_RIDGE_OFF_DIAGONAL = 10.0


def run_aem(model: MarketModel, progress: Progress, rule: str, seed: int) -> None:
    """Run Algorithm 1 from the progress's answer, and leave the result there.

    `rule` says how the DSO moves: "optimal", "dlmp", or any other for a fixed tariff.
    """
    try:
        _iterate(model, progress, rule, np.random.default_rng(seed))
    except SolverError as error:
        progress.solver_failed(str(error))


def _iterate(model: MarketModel, progress: Progress, rule: str, generator: np.random.Generator) -> None:
    space = model.dso.space
    fit = _DemandFit(len(model.game.owner), model.dso.solver)
    point = progress.answer.point
    history: list[Point] = []
    for iteration in range(MAX_ITERATIONS):
        is_trial = rule == "optimal" and iteration < N_TRIALS
        tariff = point.tariff
        controls = None
        if is_trial:
            tariff = space.allowed(generator.uniform(space.low, space.high, space.shape))
        elif rule == "optimal":
            tariff, controls = _dso_step(model, history, fit)
        elif rule == "dlmp" and history:
            tariff, clearing = guess_dlmps(model, point)
            controls = clearing.controls
        response = _operators_in_turn(model.game, tariff, point.response)
        point = model.at(tariff, response, point.grid, controls)
        history.append(point)

        progress.log("trial" if is_trial else "aem", Snapshot.of(point, model.game.period_h))
        tariff_change = progress.rows[-1]["tariff_change"]
        price_change = progress.rows[-1]["price_change"]
        has_settled = not is_trial and tariff_change < TOLERANCE and price_change < TOLERANCE
        # Algorithm 1 returns its last point. If that breaks grid limits, an earlier one that does so less stays.
        earlier_may_stay = rule == "optimal" and iteration > N_TRIALS and not has_settled
        if not earlier_may_stay or _violation_mwh(point) <= _violation_mwh(progress.answer.point):
            progress.answer = Answer(point)
        if has_settled:
            return
    progress.fail(
        Status.STOP_RULE_MISSED,
        f"AEM did not meet its stop rule in {MAX_ITERATIONS} iterations: tariffs last changed by "
        f"{tariff_change:.2%} and prices by {price_change:.2%}, and the rule is {TOLERANCE:.1%}",
    )


def _violation_mwh(point: Point) -> float:
    return point.grid.violation_mwh if point.grid.violation_mwh > NEGLIGIBLE_VIOLATION_MWH else 0.0


def _operators_in_turn(game: Game, tariff: Floats, response: Response) -> Response:
    """Let each operator take one step (lines 4 to 8). Regulated prices just follow the tariff."""
    allowed_price = np.clip(response.price, *game.bounds(tariff))
    if not np.array_equal(allowed_price, response.price):
        response = game.respond(allowed_price, near=response)
    for player in game.movers(tariff):
        response = operator_step(game, tariff, game.owned[player], response)
    return response


def operator_step(game: Game, tariff: Floats, owned: Bools, response: Response) -> Response:
    """Move one operator's prices to the maximum of its profit (25) under a linear demand (lines 5 and 6)."""
    stations = np.flatnonzero(owned[0])
    price = response.price
    elasticity = _measure_elasticity(game, stations, response)
    load_mw = response.load_mw[:, stations]
    margin = (price - tariff)[:, stations]

    def loss_and_gradient(flat_change: Floats) -> tuple[float, Floats]:
        change = flat_change.reshape(margin.shape)
        new_load_mw = load_mw + np.einsum("tij,tj->ti", elasticity, change)
        gradient = new_load_mw + np.einsum("tij,ti->tj", elasticity, margin + change)
        return -float(((margin + change) * new_load_mw).sum()), -gradient.ravel()

    # E need not be negative definite, so this is a local search from the present prices.
    best = minimize(
        loss_and_gradient,
        np.zeros(margin.size),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip((game.low - price)[owned], (game.high - price)[owned])),
        options={"ftol": 1e-14, "gtol": 1e-9},
    )
    new_price = price.copy()
    new_price[owned] += best.x
    return game.respond(np.clip(new_price, game.low, game.high), near=response)


def _measure_elasticity(game: Game, stations: Ints, response: Response) -> Floats:
    """Return E of (31) as period x load x price. Each solve raises one station's price in all periods at once."""
    step = _PRICE_STEP * game.price_span
    columns = []
    for station in stations:
        raised_price = response.price.copy()
        raised_price[:, station] += step
        change_mw = game.respond(raised_price, near=response).load_mw - response.load_mw
        columns.append(change_mw[:, stations] / step)
    return np.stack(columns, axis=2)


def _dso_step(model: MarketModel, history: list[Point], fit: _DemandFit) -> tuple[Floats, list[Floats]]:
    """Fit F to the history (line 9), and solve (32)-(34) (line 3). Return the tariff and the grid's controls."""
    dso = model.dso
    latest = history[-1]
    records = np.array([(point.tariff, point.response.price, point.schedule.draw_mw) for point in history])
    tariffs, prices, draws_mw = records.transpose(1, 2, 0, 3)  # each is period x iteration x station

    draw_fits = [fit(*period) for period in zip(tariffs, draws_mw)]
    draw_slopes = [slope for slope, _ in draw_fits]
    fitted_mw = np.array([draw_mw for _, draw_mw in draw_fits])
    price_slopes = []
    if dso.seeks_welfare:  # only welfare depends on the prices
        price_slopes = [fit(*period, must_fall=False)[0] for period in zip(tariffs, prices)]
    slopes = Sensitivities(price=price_slopes, draw=draw_slopes, load=draw_slopes, signal=price_slopes)

    forecast = dso.forecast(latest, fitted_mw, slopes)
    with_proximal_term = [block - PROXIMITY * np.eye(len(block)) for block in forecast.gain.curvature]
    forecast = forecast._replace(gain=forecast.gain._replace(curvature=with_proximal_term))
    step = dso.step(forecast, dso.supply.linearised(latest.grid))
    return step.tariff, step.controls


def history_weights(count: int) -> Floats:
    """Return the paper's weights on past iterations, oldest first.

    Going back in time, they fall from 10 to 1 in ten iterations, and from 1 to 0.1 in the next ten.
    """
    age = np.arange(count)[::-1]
    return np.select([age < 10, age < 20], [10.0 - age, 1 - 0.1 * (age - 10)], default=0.1)


class _DemandFit:
    """The fit (35) of one period's F: a weighted ridge regression, in which demand must fall with the tariffs."""

    def __init__(self, n_stations: int, solver: str) -> None:
        shape = (n_stations, n_stations)
        self._solver = solver
        self._ridge = np.where(np.eye(n_stations), _RIDGE_DIAGONAL, _RIDGE_OFF_DIAGONAL)
        self._slope = cp.Variable(shape)
        self._inputs = cp.Parameter(shape)
        self._outputs = cp.Parameter(shape)
        misfit = cp.sum_squares(self._inputs @ self._slope.T - self._outputs)
        ridge = cp.sum_squares(cp.multiply(np.sqrt(self._ridge), self._slope))
        self._problem = cp.Problem(cp.Minimize(misfit + ridge), [self._slope + self._slope.T << 0])

    def __call__(self, tariffs: Floats, values: Floats, *, must_fall: bool = True) -> tuple[Floats, Floats]:
        """Fit values to tariffs, both iteration x station. Return the slope, and the fit at the last tariff."""
        weights = history_weights(len(tariffs))
        mean_tariff = weights @ tariffs / weights.sum()
        mean_value = weights @ values / weights.sum()
        inputs = np.sqrt(weights)[:, None] * (tariffs - mean_tariff)
        outputs = np.sqrt(weights)[:, None] * (values - mean_value)

        # Without the constraint, the normal equations give each row of the slope.
        gram = inputs.T @ inputs
        moments = outputs.T @ inputs
        slope = np.array([np.linalg.solve(gram + np.diag(ridge), row) for ridge, row in zip(self._ridge, moments)])
        if must_fall and np.linalg.eigvalsh(slope + slope.T).max() > 0:
            slope = self._falling_slope(inputs, outputs)
        return slope, mean_value + slope @ (tariffs[-1] - mean_tariff)

    def _falling_slope(self, inputs: Floats, outputs: Floats) -> Floats:
        """Solve the semidefinite programme. A QR factorisation keeps its size the same for any length of history."""
        unit = max(np.abs(outputs).max(), 1e-12)
        basis, triangle = np.linalg.qr(np.vstack([inputs, np.zeros(self._slope.shape)]))
        self._inputs.value = triangle
        self._outputs.value = basis[: len(outputs)].T @ outputs / unit
        solve(self._problem, self._solver)
        return unit * self._slope.value

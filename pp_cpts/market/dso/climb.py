"""The DSO's local search: trust-region steps through the operators' equilibrium."""

from __future__ import annotations

from collections.abc import MutableSequence
from dataclasses import dataclass, replace

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.step import Dso, Outlook, Point, Quadratic
from pp_cpts.market.dso.supply import Bill
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.newton import NEARLY_AT_REST, Settled, settle
from pp_cpts.market.operators.tangent import Tangent, block_product

_FIRST_RADIUS, _LAST_RADIUS = 0.3, 2e-4  # of the tariff span
_NO_VIOLATION_MWH = 1e-9
_ROUGH = 3e-3
_MOST_STIFFNESS = 30.0
_MOST_CAPPINGS = 6


@dataclass(frozen=True)
class Market:
    """Operators, drivers and the DSO together. A stand-in's load can be set right by `offset_mw`."""

    game: Game
    dso: Dso
    precision: float  # of prices as a share of their span, and of merit as a share of the money scale
    offset_mw: Floats | float = 0.0
    borrows_tangents: bool = False  # from the stand-in, where its own are dear and rough

    @property
    def least_gain(self) -> float:
        return self.precision * self.dso.money_scale

    def roughly(self) -> Market:
        return replace(self, precision=_ROUGH)

    def point(self, tariff: Floats, response: Response, near: Bill, points: list[Floats] | None = None) -> Point:
        """With the grid's units as in these points, or as in the nearby bill."""
        schedule = self.game.schedule(tariff, response)
        bill = self.dso.supply.bill(draw_mw := self._draw_mw(tariff, response), near, points)
        return self.dso.assess(self.dso.space.capped(tariff, draw_mw), response, schedule, bill)

    def _draw_mw(self, tariff: Floats, response: Response) -> Floats:
        return np.maximum(self.game.schedule(tariff, response).draw_mw + self.offset_mw, 0)

    def dispatched(self, tariff: Floats, response: Response, near: Bill, points: list[Floats] | None = None) -> Point:
        """The same, but where that breaks a limit the units are dispatched anew."""
        point = self.point(tariff, response, near, points)
        if point.bill.violation_mwh <= _NO_VIOLATION_MWH:
            return point
        return self.dso.assess(point.tariff, response, point.schedule, self.dso.supply.redispatched(point.bill))

    def at_prices(self, tariff: Floats, price: Floats, near: Point) -> Point:
        return self.dispatched(tariff, self.game.respond(price, near=near.response), near.bill)

    def tangent_near(self, tariff: Floats, near: Response) -> tuple[Tangent, Response | None]:
        """From a response of any market: where to begin settling, as `settle` takes it."""
        start = self.game.respond(self.game.first_guess(tariff) if self.game.is_regulated else near.price, near=near)
        if self.borrows_tangents:
            return Tangent(self.game, tariff, near), start
        return Tangent(self.game, tariff, start), None

    def settled(self, tariff: Floats, tangent: Tangent, start: Response | None = None) -> tuple[Floats, Settled]:
        """The operators' answer. Where they would pay more than the cap on their mean, the tariff gives way."""
        for _ in range(_MOST_CAPPINGS):
            answer = settle(self.game, tariff, tangent, self.precision, start)
            capped = self.dso.space.capped(tariff, self._draw_mw(tariff, answer.response))
            if np.abs(capped - tariff).max() <= 10 * self.precision * self.dso.space.span:
                break
            tariff, start = capped, answer.response
        return tariff, answer

    def answer(self, tariff: Floats, near: Point) -> tuple[Point, float]:
        """That answer's point, and how far its prices would still move."""
        tariff, (response, restlessness, _) = self.settled(tariff, *self.tangent_near(tariff, near.response))
        return self.dispatched(tariff, response, near.bill), restlessness

    def outlook(self, point: Point, tangent: Tangent, last: Climb) -> Outlook:
        """The tangent's elasticities leave out the road and far periods. One exact gradient puts them back in."""
        slopes, hours = tangent.slopes(point.response.price), self.dso.period_h
        outlook = self.dso.outlook(point, point.load_mw, slopes)
        (value, slope, bend), worth = outlook.gain, point.tariff * (not self.dso.seeks_welfare)
        if (cap := self.dso.space.max_paid_mean) is not None:  # the cap curves too, and the step's constraint does not
            taken = np.broadcast_to(np.minimum(last.cap_share, 1), point.tariff.shape)
            parts = zip(bend, slopes.load, self.game.windows)
            bend = [own - hours * taken[window].reshape(-1, 1) * load for own, load, window in parts]
            worth = worth - taken * (point.tariff - cap)
        if last.marginal_per_mw is not None and self.game.sites is None:
            weight = hours * worth - last.marginal_per_mw
            missed = point.response.price_gradient(weight) - block_product(tangent.elasticity, weight)
            slope = slope + block_product(slopes.price, missed)
        return outlook._replace(gain=Quadratic(value, slope, bend))


@dataclass
class Climb:
    """The accepted points and the pace, kept up to date so that a climb can be interrupted or taken up again."""

    points: MutableSequence[Point]
    marginal_per_mw: Floats | None = None
    failure: str = ""  # the conic solver's, if it ended the climb
    cap_share: Floats | float = 0.0
    radius: Floats | float = _FIRST_RADIUS
    last_move: Floats | float = 0.0
    stiffness: float = 1.0  # the outlook leaves out how demand and queues curve, so each step measures that
    n_steps: int = 0

    @property
    def top(self) -> Point:
        return self.points[-1]


def climb(market: Market, record: Climb, most_steps: int) -> None:
    """Improve the record's last point, until a step promises less than the market's precision."""
    try:
        _climb(market, record, most_steps)
    except SolverError as error:
        record.failure = str(error)


def _climb(market: Market, record: Climb, most_steps: int) -> None:
    game, dso, space, known = market.game, market.dso, market.dso.space, None
    while record.n_steps < most_steps:
        record.n_steps += 1
        here, radius, stiffness, last_move = record.top, record.radius, record.stiffness, record.last_move
        if known is not here:
            known, tangent, linear = here, Tangent(game, here.tariff, here.response), dso.supply.linearised(here.bill)
            plain = market.outlook(here, tangent, record)
        outlook = plain._replace(gain=plain.gain._replace(bend=[stiffness * block for block in plain.gain.bend]))
        step = dso.step(outlook, linear, radius)
        record.marginal_per_mw, record.cap_share = step.marginal_per_mw, step.cap_share
        promised, move = step.merit - here.merit, space.level(step.tariff - here.tariff) / space.span
        must_move = here.bill.violation_mwh > _NO_VIOLATION_MWH and np.abs(move).max() > 1e-7
        if promised < market.least_gain and not (must_move and promised > 0):
            return

        tariff, (response, restlessness, _) = market.settled(step.tariff, tangent)
        trial = market.point(tariff, response, here.bill, step.points)
        broken_mwh = np.inf
        while (
            trial.merit < here.merit + 0.3 * promised and _NO_VIOLATION_MWH < trial.bill.violation_mwh < broken_mwh / 4
        ):
            # The load curved past a limit. Aim again with the error known (a second-order correction).
            broken_mwh, outlook = trial.bill.violation_mwh, outlook.corrected(step, trial)
            step = dso.step(outlook, dso.supply.linearised(trial.bill), radius)
            tariff, (response, restlessness, _) = market.settled(step.tariff, tangent)
            trial = market.point(tariff, response, trial.bill, step.points)
        gained = trial.merit - here.merit if restlessness <= NEARLY_AT_REST else -np.inf
        if gained > 0:
            record.points.append(trial)
        change = step.tariff - here.tariff
        bent = -float((block_product(outlook.gain.bend, change) * change).sum())
        if (
            bent > 0
            and np.isfinite(gained)
            and max(here.bill.violation_mwh, trial.bill.violation_mwh) <= _NO_VIOLATION_MWH
        ):
            stiffness *= np.clip(1 + (promised - gained) / bent, 0.5, 4)
            record.stiffness = float(np.clip(stiffness, 1, _MOST_STIFFNESS))
        if not gained > 0.2 * promised:
            record.radius = np.minimum(radius, max(np.abs(move).max(), 0.1 * np.max(radius))) / 2.5
        else:
            # A tariff that turns back has crossed a kink, such as its price reaching a bound, and closes in on it.
            turned = (move * last_move < 0) & (np.abs(move) > 0.5 * np.abs(last_move)) & (np.abs(move) > 1e-5)
            is_held_back = (np.abs(move) > 0.9 * radius) & (gained > 0.6 * promised)
            radius = np.where(is_held_back, np.minimum(2 * radius, 1.0), radius)
            record.radius, record.last_move = np.where(turned, np.abs(move) / 2, radius), move
        if np.max(record.radius) < _LAST_RADIUS * (0.01 if must_move else 1):
            return

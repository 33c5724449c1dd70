"""Logit drivers at fixed road costs. Only the stations' queues respond, so load is a small, smooth fixed point."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.threads import in_parallel
from pp_cpts.traffic.assignment.banded import Banded, Feedback
from pp_cpts.traffic.assignment.curves import curvatures, queue_curves
from pp_cpts.traffic.assignment.queues import AtQueues, balanced
from pp_cpts.traffic.choice.curve import DemandCurve
from pp_cpts.traffic.choice.legs import Pairs
from pp_cpts.traffic.choice.slopes import FlowSlopes
from pp_cpts.traffic.choice.split import Nest, Split
from pp_cpts.traffic.reading.inputs import TrafficInputs
from pp_cpts.traffic.reading.memory import DERIVATIVE_PAIRS

_WORTH_THREADS = 30_000  # entries of the matrices
_SAMPLED_STEPS = 10  # if the sample's slopes have not led to the answer by then, all pairs give them


class FixedRoad:
    """It answers prices as the full models do, and is their surrogate in the market's search."""

    is_large = False
    loosest_gap = 3e-3

    def __init__(
        self,
        inputs: TrafficInputs,
        pairs: Pairs,
        legs_min: Floats,
        least_dispersion: float,
        *,
        pays_for_delay: bool = False,
    ) -> None:
        """`legs_min` is class x leg. `least_dispersion` is in money, and smooths drivers who have a smaller one."""
        demand, classes = inputs.demand, inputs.demand.classes
        self.classes, self.period_h, self.curve = classes, demand.period_h, DemandCurve(inputs)
        self.queues = queue_curves(inputs.stations, demand.n_periods)
        self.pairs, self.sample = pairs, pairs.sample(DERIVATIVE_PAIRS)
        self.empty_road_min: Floats | None = None  # class x period; see `Choices.surplus`
        self.least_dispersion, self.pays_for_delay = least_dispersion, pays_for_delay
        self._last: Floats | None = None
        self.nests = []
        for number, min_per_money in enumerate(classes.min_per_money):
            dispersion = elsewhere_dispersion = demand.dispersion
            elsewhere_min = np.full(demand.n_periods, np.inf)
            if demand.can_decline:
                price, time_min, dispersion, elsewhere_dispersion = classes.elsewhere[number]
                elsewhere_min = time_min + price * classes.min_per_price[number]
            nest = Nest(
                pairs,
                classes.share[number],
                pairs.legs(legs_min[number]),
                demand.shift_cost * min_per_money,
                min(demand.max_shift, demand.n_periods - 1),
                max(dispersion, least_dispersion) * min_per_money,
                elsewhere_min,
                max(elsewhere_dispersion, least_dispersion) * min_per_money,
            )
            self.nests.append(nest)
        self.attraction_min = np.outer(classes.min_per_money, inputs.stations["attraction"])[:, None]

    def fork(self) -> FixedRoad:
        return copy.copy(self)

    def surrogate(self, at: Any, least_dispersion: float, most_pairs: int) -> FixedRoad:
        return self

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> Choices:
        """`gap` bounds the difference between the flows that the queues assume and those that follow."""
        if isinstance(near, Choices):
            lender = near if near in near.model.pairs.recent_derivatives else near.borrowed or near
            choices = self.settle(price, gap, lender.predicted_vph(price, near), lender)
        else:
            choices = self.settle(price, gap, getattr(near, "station_vph", self._last))
        self._last = choices.station_vph
        return choices

    def settle(self, price: Floats, gap: float, flow: Floats | None, lender: Choices | None = None) -> Choices:
        """Newton's method on the queues' flows, from a guess at them."""
        if flow is None:
            flow = np.full(price.shape, 0.5) / self.queues["per_capacity"].reshape(price.shape)
        return balanced(Choices(self, price, flow), gap, lender)


class Choices(AtQueues):
    """What drivers choose at given prices and queues."""

    def __init__(self, model: FixedRoad, price: Floats, assumed_vph: Floats) -> None:
        super().__init__(model.queues, assumed_vph, model.pairs.vph.sum(), model.pays_for_delay)
        self.model, self.price, self.sample = model, price, model.sample
        self.scale = model.curve.scale(price)
        self.class_vph = np.array([split.station_vph for split in self.splits])
        self.station_vph = self.class_vph.sum(axis=0)
        self.load_mw = np.einsum("c,cps", model.classes.energy_mwh, self.class_vph)

    @property
    def splits(self) -> list[Split]:
        return self.model.pairs.recent_splits.get(self, self._split)

    def _split(self) -> list[Split]:
        model = self.model
        visit_min = self.station_min + model.classes.min_per_price[:, None, None] * self.price - model.attraction_min
        return [Split(*parts) for parts in zip(model.nests, visit_min, self.scale)]

    def assuming(self, assumed_vph: Floats, step: int) -> Choices:
        other = Choices(self.model, self.price, assumed_vph)
        if step >= _SAMPLED_STEPS:
            other.sample = self.model.pairs.sample(len(self.model.pairs.origin))
        return other

    @property
    def _derivatives(self) -> tuple[list[FlowSlopes], Banded, Feedback]:
        def make() -> tuple[list[FlowSlopes], Banded, Feedback]:
            slopes = [FlowSlopes(split, *self.sample) for split in self.splits]
            jacobian = sum((own.first for own in slopes[1:]), slopes[0].first)
            return slopes, jacobian, Feedback(jacobian, self.wait_slope)

        return self.model.pairs.recent_derivatives.get(self, make)

    @property
    def slopes(self) -> list[FlowSlopes]:
        return self._derivatives[0]

    @property
    def jacobian(self) -> Banded:
        return self._derivatives[1]

    @property
    def feedback(self) -> Feedback:
        return self._derivatives[2]

    def predicted_vph(self, price: Floats, near: Choices) -> Floats:
        """The flows at other prices than the near ones, by our derivatives."""
        change = price - near.price
        direct = near.station_vph - near.assumed_vph
        for per_price, slopes in zip(self.model.classes.min_per_price, self.slopes):
            direct = direct + per_price * (slopes.first @ change)
        for slopes, scale, new_scale in zip(self.slopes, near.scale, self.model.curve.scale(price)):
            if (scale != new_scale).any():
                direct = direct + np.tensordot(new_scale - scale, slopes.by_scale, 1)
        return np.maximum(near.assumed_vph + direct + self.jacobian @ self.feedback(self.wait_slope * direct), 0)

    def price_gradient(self, load_weight: Floats) -> Floats:
        return self._pull_back(self._with_queues(self.model.classes.energy_mwh[:, None, None] * load_weight))

    def price_gradient_at_fixed_waits(self, load_weight: Floats) -> Floats:
        """Return the gradient of sum(load_weight x load_mw) by the prices, as if the queues did not respond."""
        return self._pull_back(self.model.classes.energy_mwh[:, None, None] * load_weight)

    def _with_queues(self, value: Floats) -> Floats:
        """A value on each class's flows, plus what those flows cost it through the queues."""
        return value + self.wait_change(value)

    def wait_change(self, cost_change: Floats) -> Floats:
        """For a change in each class's minutes by period and station."""
        return self.feedback(self.wait_slope * self._first_products(cost_change).sum(axis=0))

    def _first_products(self, value: Floats) -> Floats:
        return np.array([slopes.first @ own for slopes, own in zip(self.slopes, value)])

    def _pull_back(self, value: Floats, scale_value: Floats | float = 0.0) -> Floats:
        """The price gradient of a value on each class's flows and scales, with the queues held."""
        gradient = np.einsum("c,cps", self.model.classes.min_per_price, self._first_products(value))
        if (scale_slope := self.model.curve.slope(self.scale)).any():
            by_scale = np.array([np.tensordot(slopes.by_scale, own, 2) for slopes, own in zip(self.slopes, value)])
            gradient += ((by_scale + scale_value) * scale_slope).sum(axis=0)[:, None]
        return gradient

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """See `market.demand.Response`. Within each window, the other periods' queues are held."""
        classes, n_stations = self.model.classes, len(owner)
        scale_slope = self.model.curve.slope(self.scale)
        queue_curvature = curvatures(self.model.queues, self.assumed_vph.ravel()).reshape(self.price.shape)
        n_lags = max(window.stop - window.start for window in windows)
        is_large = self.price.size * n_lags * n_stations > _WORTH_THREADS
        changes = in_parallel(lambda window: self._changes(window, scale_slope), windows, is_large)
        curvature = [np.zeros_like(elasticity) for elasticity, *_ in changes]

        def add_rows(player: int) -> None:
            value = self._with_queues(classes.energy_mwh[:, None, None] * load_weight * (owner == player))
            through_queues = self._first_products(value).sum(axis=0) * queue_curvature
            seconds = [slopes.second(own, n_lags) for slopes, own in zip(self.slopes, value)]
            mixed = [slopes.second_by_scale(own) for slopes, own in zip(self.slopes, value) if scale_slope.any()]
            for window, rows, (_, flow_change, cost_changes) in zip(windows, curvature, changes):
                own = np.tile(owner == player, len(rows) // n_stations)
                rows[own] = (flow_change[:, own].T * through_queues[window].ravel()) @ flow_change
                for second, cost_change in zip(seconds, cost_changes):
                    rows[own] += cost_change[:, own].T @ second.dense(window) @ cost_change
                for by_scale, slope, cost_change in zip(mixed, scale_slope, cost_changes):
                    cross = _by_price(by_scale, slope, window, cost_change)
                    rows[own] += cross[own] + cross.T[own]

        in_parallel(add_rows, np.unique(owner).tolist(), is_large)
        return [(elasticity, rows) for (elasticity, *_), rows in zip(changes, curvature)]

    def elasticities(self, windows: Sequence[slice]) -> list[Floats]:
        """The first matrices of `derivatives` alone."""
        return [self._changes(window, self.model.curve.slope(self.scale))[0] for window in windows]

    def _changes(self, window: slice, scale_slope: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """By the window's prices: d load, d flow, and d cost of a visit for each class."""
        classes, firsts = self.model.classes, [slopes.first.dense(window) for slopes in self.slopes]
        direct = [per_price * first for per_price, first in zip(classes.min_per_price, firsts)]
        if scale_slope.any():
            for change, slopes, slope in zip(direct, self.slopes, scale_slope):
                change += _by_price(slopes.by_scale, slope, window).T
        identity, wait_slope = np.eye(len(firsts[0])), self.wait_slope[window].ravel()
        flow_change = np.linalg.solve(identity - sum(firsts) * wait_slope, sum(direct))
        wait_change = wait_slope[:, None] * flow_change
        # The last class's flow is what the others leave of the total.
        elasticity = classes.energy_mwh[-1] * flow_change
        for energy_mwh, change, first in zip(classes.energy_mwh[:-1], direct, firsts):
            elasticity += (energy_mwh - classes.energy_mwh[-1]) * (change + first @ wait_change)
        return elasticity, flow_change, [wait_change + per_price * identity for per_price in classes.min_per_price]

    @cached_property
    def surplus(self) -> float:
        """What the stations are worth to drivers who could charge elsewhere, else as the paper counts it."""
        model = self.model
        if model.empty_road_min is not None:
            return model.period_h * (model.curve.benefit(self.scale) - float((self.scale * self._extra_money).sum()))
        minutes = [
            split.nest.elsewhere_dispersion_min * (split.wanted_vph() * np.logaddexp(0, split.advantage())).sum()
            for split in self.splits
        ]
        return model.period_h * float((minutes / model.classes.min_per_money).sum())

    def surplus_gradient(self) -> Floats:
        model, scale_value = self.model, np.zeros(())
        if model.empty_road_min is not None:
            scale_value = model.curve.marginal_benefit(self.scale) - self._extra_money
        delay = self.feedback(self.queue_cost_per_vph)
        value = np.broadcast_to(-delay, self.class_vph.shape)
        return model.period_h * (self._pull_back(value, scale_value) - self.load_mw)

    @property
    def queue_cost_per_vph(self) -> Floats:
        """What one more vehicle per hour costs the others at its station, in money per hour."""
        return self.wait_slope * np.tensordot(1 / self.model.classes.min_per_money, self.class_vph, 1)

    @property
    def _extra_money(self) -> Floats:
        """Class x period: what the unscaled trips pay per hour beyond their cost on empty roads."""
        minutes = np.array([(split.unscaled_vph() * split.logsum_min).sum(axis=1) for split in self.splits])
        return (minutes - self.model.empty_road_min) / self.model.classes.min_per_money[:, None]


def _by_price(by_scale: Floats, scale_slope: Floats, window: slice, chained: Floats | None = None) -> Floats:
    """Turn derivatives by each period's scale into rows by each price of the window."""
    rows = scale_slope[window, None] * by_scale[window, window].reshape(len(scale_slope[window]), -1)
    return np.repeat(rows if chained is None else rows @ chained, by_scale.shape[2], axis=0)

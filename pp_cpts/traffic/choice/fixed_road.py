"""Logit drivers at fixed road costs. Only the stations' queues respond, so load is a small, smooth fixed point."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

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
    """A driver model without a road. It answers prices as the full models do, and is their surrogate in the market."""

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
        """Set the drivers up at these costs, by class and leg.

        `least_dispersion` is in money, and smooths drivers who have a smaller one.
        """
        self.classes = inputs.demand.classes
        self.period_h = inputs.demand.period_h
        self.curve = DemandCurve(inputs)
        self.queues = queue_curves(inputs.stations, inputs.demand.n_periods)
        self.pairs = pairs
        self.sample = pairs.sample(DERIVATIVE_PAIRS)
        self.least_dispersion = least_dispersion
        self.pays_for_delay = pays_for_delay
        self.nests = [
            _nest(inputs, pairs, ev_class, class_min, least_dispersion) for ev_class, class_min in enumerate(legs_min)
        ]
        self.attraction_min = np.outer(self.classes.min_per_money, inputs.stations["attraction"])[:, None]
        self.empty_road_min: Floats | None = None  # class x period; only the paper's drivers count surplus from it
        self._last_vph: Floats | None = None

    def fork(self) -> FixedRoad:
        return copy.copy(self)

    def surrogate(self, at: Any, least_dispersion: float, most_pairs: int) -> FixedRoad:
        return self

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> Choices:
        """Find the choices at these prices, from an earlier response `near` or else from the last."""
        if isinstance(near, Choices):
            has_derivatives = near in near.model.pairs.recent_derivatives
            lender = near if has_derivatives or near.borrowed is None else near.borrowed
            choices = self.settle(price, gap, lender.predicted_vph(price, near), lender)
        else:
            choices = self.settle(price, gap, getattr(near, "station_vph", self._last_vph))
        self._last_vph = choices.station_vph
        return choices

    def settle(self, price: Floats, gap: float, guess_vph: Floats | None, lender: Choices | None = None) -> Choices:
        """Balance the queues, from a guess at their flows or else from half their capacity.

        `gap` bounds the difference between the flows that the queues assume and those that follow.
        """
        if guess_vph is None:
            guess_vph = np.full(price.shape, 0.5) / self.queues["per_capacity"].reshape(price.shape)
        return balanced(Choices(self, price, guess_vph), gap, lender)


def _nest(inputs: TrafficInputs, pairs: Pairs, ev_class: int, legs_min: Floats, least_dispersion: float) -> Nest:
    """Convert one class's settings to minutes. For the paper's drivers, charging elsewhere takes for ever."""
    demand = inputs.demand
    classes = demand.classes
    min_per_money = classes.min_per_money[ev_class]
    if demand.can_decline:
        price, time_min, dispersion, elsewhere_dispersion = classes.elsewhere[ev_class]
        elsewhere_min = time_min + price * classes.min_per_price[ev_class]
    else:
        dispersion = elsewhere_dispersion = demand.dispersion
        elsewhere_min = np.full(demand.n_periods, np.inf)
    return Nest(
        pairs=pairs,
        share=classes.share[ev_class],
        legs_min=pairs.legs(legs_min),
        shift_min=demand.shift_cost * min_per_money,
        max_shift=min(demand.max_shift, demand.n_periods - 1),
        dispersion_min=max(dispersion, least_dispersion) * min_per_money,
        elsewhere_min=elsewhere_min,
        elsewhere_dispersion_min=max(elsewhere_dispersion, least_dispersion) * min_per_money,
    )


class _QueueDerivatives(NamedTuple):
    slopes: list[FlowSlopes]  # by class
    jacobian: Banded  # of all classes together
    feedback: Feedback


class _ByPrice(NamedTuple):
    """Derivatives by the prices of one window of periods, once its queues have reacted."""

    load: Floats
    flow: Floats
    visit_min: list[Floats]  # by class


class Choices(AtQueues):
    """What drivers choose at given prices and queues.

    A `value` is what a unit of flow is worth to the caller, by class, period and station.
    """

    def __init__(self, model: FixedRoad, price: Floats, assumed_vph: Floats) -> None:
        super().__init__(model.queues, assumed_vph, model.pairs.vph.sum(), model.pays_for_delay)
        self.model = model
        self.price = price
        self.sample = model.sample
        self.scale = model.curve.scale(price)
        self.class_vph = np.array([split.station_vph for split in self.splits])
        self.station_vph = self.class_vph.sum(axis=0)
        self.load_mw = np.einsum("c,cps", model.classes.energy_mwh, self.class_vph)

    @property
    def splits(self) -> list[Split]:
        """Each class's nested logit."""
        return self.model.pairs.recent_splits.get(self, self._make_splits)

    def _make_splits(self) -> list[Split]:
        model = self.model
        visit_min = self.station_min + model.classes.min_per_price[:, None, None] * self.price - model.attraction_min
        return [Split(nest, class_min, scale) for nest, class_min, scale in zip(model.nests, visit_min, self.scale)]

    def assuming(self, assumed_vph: Floats, step: int) -> Choices:
        other = Choices(self.model, self.price, assumed_vph)
        if step >= _SAMPLED_STEPS:
            other.sample = self.model.pairs.sample(len(self.model.pairs.origin))
        return other

    @property
    def _derivatives(self) -> _QueueDerivatives:
        return self.model.pairs.recent_derivatives.get(self, self._make_derivatives)

    def _make_derivatives(self) -> _QueueDerivatives:
        slopes = [FlowSlopes(split, *self.sample) for split in self.splits]
        jacobian = sum((class_slopes.first for class_slopes in slopes[1:]), slopes[0].first)
        return _QueueDerivatives(slopes, jacobian, Feedback(jacobian, self.wait_slope))

    @property
    def slopes(self) -> list[FlowSlopes]:
        """Each class's derivatives, with the queues held."""
        return self._derivatives.slopes

    @property
    def jacobian(self) -> Banded:
        return self._derivatives.jacobian

    @property
    def feedback(self) -> Feedback:
        return self._derivatives.feedback

    def predicted_vph(self, price: Floats, near: Choices) -> Floats:
        """Predict the flows at these prices from those of `near`, by our derivatives."""
        price_change = price - near.price
        excess_vph = near.excess_vph
        for min_per_price, slopes in zip(self.model.classes.min_per_price, self.slopes):
            excess_vph = excess_vph + min_per_price * (slopes.first @ price_change)
        for slopes, scale, new_scale in zip(self.slopes, near.scale, self.model.curve.scale(price)):
            if (scale != new_scale).any():
                excess_vph = excess_vph + np.tensordot(new_scale - scale, slopes.by_scale, 1)
        through_queues = self.jacobian @ self.feedback(self.wait_slope * excess_vph)
        return np.maximum(near.assumed_vph + excess_vph + through_queues, 0)

    def price_gradient(self, load_weight: Floats) -> Floats:
        """Return the gradient of sum(load_weight x load_mw) by the prices."""
        return self._pull_back(self._with_queues(self._flow_value(load_weight)))

    def price_gradient_at_fixed_waits(self, load_weight: Floats) -> Floats:
        """Return the gradient of sum(load_weight x load_mw) by the prices, as if the queues did not respond."""
        return self._pull_back(self._flow_value(load_weight))

    def wait_change(self, cost_change: Floats) -> Floats:
        """Return how the waits answer a change in the minutes of a visit, by class, period and station."""
        return self.feedback(self.wait_slope * self._flow_changes(cost_change).sum(axis=0))

    def _flow_value(self, load_weight: Floats) -> Floats:
        return self.model.classes.energy_mwh[:, None, None] * load_weight

    def _with_queues(self, value: Floats) -> Floats:
        """Add to a value what its flows cost it through the queues."""
        return value + self.wait_change(value)

    def _flow_changes(self, cost_change: Floats) -> Floats:
        """Multiply each class's change by its symmetric Jacobian, with the queues held."""
        return np.array([slopes.first @ class_change for slopes, class_change in zip(self.slopes, cost_change)])

    def _pull_back(self, value: Floats, scale_value: Floats | float = 0.0) -> Floats:
        """Return the price gradient of a value on each class's flows and scales, with the queues held."""
        gradient = np.einsum("c,cps", self.model.classes.min_per_price, self._flow_changes(value))
        scale_slope = self.model.curve.slope(self.scale)
        if scale_slope.any():
            by_scale = np.array(
                [np.tensordot(slopes.by_scale, class_value, 2) for slopes, class_value in zip(self.slopes, value)]
            )
            gradient += ((by_scale + scale_value) * scale_slope).sum(axis=0)[:, None]
        return gradient

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """Return the matrices of `market.demand.Response`. Within each window, the other periods' queues are held.

        A Hessian has three terms: the curvature of the queues, that of the logit, and the product of the logit's
        response with the demand curve's.
        """
        n_stations = len(owner)
        scale_slope = self.model.curve.slope(self.scale)
        queue_curvature = curvatures(self.model.queues, self.assumed_vph.ravel()).reshape(self.price.shape)
        n_lags = max(window.stop - window.start for window in windows)
        is_large = self.price.size * n_lags * n_stations > _WORTH_THREADS
        by_prices = in_parallel(lambda window: self._by_price(window, scale_slope), windows, is_large)
        hessians = [np.zeros_like(by_price.load) for by_price in by_prices]

        def fill_rows(player: int) -> None:
            value = self._with_queues(self._flow_value(load_weight) * (owner == player))
            queue_term = self._flow_changes(value).sum(axis=0) * queue_curvature
            classes = list(zip(self.slopes, value))
            logit_terms = [slopes.second(class_value, n_lags) for slopes, class_value in classes]
            scale_terms = [slopes.second_by_scale(class_value) for slopes, class_value in classes if scale_slope.any()]
            for window, hessian, by_price in zip(windows, hessians, by_prices):
                rows = np.tile(owner == player, len(hessian) // n_stations)
                hessian[rows] = (by_price.flow[:, rows].T * queue_term[window].ravel()) @ by_price.flow
                for logit_term, visit_min in zip(logit_terms, by_price.visit_min):
                    hessian[rows] += visit_min[:, rows].T @ logit_term.dense(window) @ visit_min
                for scale_term, class_slope, visit_min in zip(scale_terms, scale_slope, by_price.visit_min):
                    cross = _through_scale(scale_term, class_slope, window, visit_min)
                    hessian[rows] += cross[rows] + cross.T[rows]

        in_parallel(fill_rows, np.unique(owner).tolist(), is_large)
        return [(by_price.load, hessian) for by_price, hessian in zip(by_prices, hessians)]

    def elasticities(self, windows: Sequence[slice]) -> list[Floats]:
        """Return d load / d price within each window."""
        return [self._by_price(window, self.model.curve.slope(self.scale)).load for window in windows]

    def _by_price(self, window: slice, scale_slope: Floats) -> _ByPrice:
        classes = self.model.classes
        jacobians = [slopes.first.dense(window) for slopes in self.slopes]
        at_fixed_waits = [min_per_price * jacobian for min_per_price, jacobian in zip(classes.min_per_price, jacobians)]
        if scale_slope.any():
            for class_flow, slopes, class_slope in zip(at_fixed_waits, self.slopes, scale_slope):
                class_flow += _through_scale(slopes.by_scale, class_slope, window).T
        identity = np.eye(len(jacobians[0]))
        wait_slope = self.wait_slope[window].ravel()
        flow = np.linalg.solve(identity - sum(jacobians) * wait_slope, sum(at_fixed_waits))
        wait_min = wait_slope[:, None] * flow
        # The last class's flow is what the others leave of the total.
        load = classes.energy_mwh[-1] * flow
        for energy_mwh, class_flow, jacobian in zip(classes.energy_mwh[:-1], at_fixed_waits, jacobians):
            load += (energy_mwh - classes.energy_mwh[-1]) * (class_flow + jacobian @ wait_min)
        return _ByPrice(load, flow, [wait_min + min_per_price * identity for min_per_price in classes.min_per_price])

    @cached_property
    def surplus(self) -> float:
        """The drivers' surplus: the logsum's gain over charging elsewhere, or else as the paper counts it."""
        model = self.model
        if model.empty_road_min is not None:
            return model.period_h * (model.curve.benefit(self.scale) - float((self.scale * self._extra_money).sum()))
        gain_min = [
            split.nest.elsewhere_dispersion_min * (split.wanted_vph() * np.logaddexp(0, split.advantage())).sum()
            for split in self.splits
        ]
        return model.period_h * float((gain_min / model.classes.min_per_money).sum())

    def surplus_gradient(self) -> Floats:
        """Return d surplus / d price."""
        model = self.model
        scale_value = np.zeros(())
        if model.empty_road_min is not None:
            scale_value = model.curve.marginal_benefit(self.scale) - self._extra_money
        delay_cost = self.feedback(self.queue_cost_per_vph)
        value = np.broadcast_to(-delay_cost, self.class_vph.shape)
        return model.period_h * (self._pull_back(value, scale_value) - self.load_mw)

    @property
    def queue_cost_per_vph(self) -> Floats:
        """What one more vehicle per hour costs the others at its station, in money per hour."""
        return self.wait_slope * np.tensordot(1 / self.model.classes.min_per_money, self.class_vph, 1)

    @property
    def _extra_money(self) -> Floats:
        """What the unscaled trips pay per hour beyond their cost on empty roads, by class and period."""
        minutes = np.array([(split.unscaled_vph() * split.logsum_min).sum(axis=1) for split in self.splits])
        return (minutes - self.model.empty_road_min) / self.model.classes.min_per_money[:, None]


def _through_scale(by_scale: Floats, scale_slope: Floats, window: slice, chained: Floats | None = None) -> Floats:
    """Turn derivatives by each period's scale into a row for each price of the window, times `chained` if given."""
    rows = scale_slope[window, None] * by_scale[window, window].reshape(len(scale_slope[window]), -1)
    if chained is not None:
        rows = rows @ chained
    return np.repeat(rows, by_scale.shape[2], axis=0)

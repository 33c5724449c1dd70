"""What goes into the DSO's step, and what comes out.

Arrays are period x station. A list of matrices is a block-diagonal one over the flattened tariffs, with a block for
each window of periods.
"""

from __future__ import annotations

from typing import NamedTuple

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import block_product


class Quadratic(NamedTuple):
    """value + slope' d + d' curvature d, for a change d of the tariffs. Only the curvature's concave part is used."""

    value: float
    slope: Floats
    curvature: list[Floats]


class Step(NamedTuple):
    """The optimum of the DSO's convex programme. Its draw and merit are those that the forecast expects."""

    tariff: Floats
    draw_mw: Floats
    merit: float
    controls: list[Floats]  # each scenario's point of the power flow, with the units' new set points
    marginal_per_mw: Floats  # the cost of load at the step's optimum, congestion included
    cap_share: Floats | float = 0.0  # by station: the part of more revenue that the cap on its paid mean takes back
    dlmps: tuple[Floats, ...] = ()  # by scenario, for all nodes; only a clearing has them


class Forecast(NamedTuple):
    """How the DSO expects the market to answer a change from `tariff`."""

    tariff: Floats
    draw_mw: Floats  # what the stations take from the grid
    draw_slope: list[Floats]  # d draw / d tariff, the paper's F
    gain: Quadratic  # the objective before the grid's costs: the revenue, or the worth of charging to all parties
    revenue: Quadratic  # for the floor on profit
    load_mw: Floats  # what the drivers charge. At a site with a battery or PV, it differs from the draw.
    load_slope: list[Floats]

    def damped(self, factor: float) -> Forecast:
        """Return the forecast with its gain's curvature multiplied, which shortens a step."""
        curvature = [factor * block for block in self.gain.curvature]
        return self._replace(gain=self.gain._replace(curvature=curvature))

    def corrected(self, step: Step, true_draw_mw: Floats, true_load_mw: Floats) -> Forecast:
        """Return the forecast shifted so that it gives the true draw and load at the step's tariff."""
        load_change_mw = block_product([block.T for block in self.load_slope], step.tariff - self.tariff)
        draw_mw = self.draw_mw + true_draw_mw - step.draw_mw
        return self._replace(draw_mw=draw_mw, load_mw=true_load_mw - load_change_mw)

    def draw_at(self, tariff: Floats) -> Floats:
        return self.draw_mw + block_product([block.T for block in self.draw_slope], tariff - self.tariff)

"""A point of the market's search as a run, so that it can be summed up or replayed like any other."""

from __future__ import annotations

from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.study import Study


def run_at(study: Study, market: Compiled, point: Point, surplus: float = 0.0) -> Run:
    """Make the run of a point, whose power flows are the model's own and unchecked."""
    charging = Charging.of_game(market.inputs.traffic, point.tariff, point.response, point.schedule, surplus)
    flows = [
        Flows.of(opf.case, operation, study.grid.limits)
        for opf, operation in zip(market.dso.supply.opfs, point.grid.operations)
    ]
    study = study.with_set_tariff(point.tariff)
    return Run(study, study.with_declared(charging), flows)

"""Trying sheets quickly, on a few days of a long run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_cpts.charging.draws import Offer
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.series import read_values
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.market.dso.objective import Objective
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.day import Day
from pp_cpts.simulate.timeseries.games import DayMarket


class DayOutcome(NamedTuple):
    use: Floats  # by period: the highest share of any limit
    billed_mwh: Floats  # by period, under the sheet
    revenue: float  # of its energy charge
    value: float  # by the objective, without that revenue and the cost of the peak
    peak_import_mw: float


def use_by_period(run: Run) -> Floats:
    return np.concatenate([snapshots.highest_utilisation() for snapshots in run.at_mean_load()])


@dataclass(frozen=True)
class _Prepared:
    snapshots: Snapshots  # without the wallboxes
    others: Floats  # period x station: what comes on top of the energy charge
    extras: ExtraCosts


class SampleDays:
    """The dispatch and the taps stay as today, and nobody answers a demand charge."""

    def __init__(self, today: Run, sheet: Tariff, objective: Objective) -> None:
        self.study = today.study
        self._today = today
        self._sheet = sheet
        self._objective = objective
        self._days: dict[int, _Prepared] = {}
        self._markets: dict[int, DayMarket] = {}
        self._loss_per_mwh = self.study.grid.source_prices.mean(axis=1)
        cost = objective.import_cost_per_mwh
        self._import_cost = self.study.horizon.values(
            read_values([cost] if isinstance(cost, float) else cost, "import_cost_per_mwh"), "import_cost_per_mwh"
        )

    def prepare(self, numbers: list[int]) -> None:
        objective = self._objective
        for number in set(numbers) - self._days.keys():
            day = self.study.horizon.days[number]
            others = self.study.contract.tariff[day] - self._rates(number, self._sheet)[:, None]
            extras = ExtraCosts(0, objective.ramp_cost_per_mw, objective.loss_price_per_mwh, self._import_cost[day])
            self._days[number] = _Prepared(self._today.snapshots(day), others, extras)

    def _rates(self, number: int, sheet: Tariff) -> Floats:
        return sheet.per_mwh(self.study.horizon.time[self.study.horizon.days[number]]).to_numpy()

    def outcome(self, number: int, sheet: Tariff) -> DayOutcome:
        study, own, rates = self.study, self._days[number], self._rates(number, sheet)
        clock, snapshots, worth = study.horizon.clock_of(study.horizon.days[number]), own.snapshots, 0.0
        if study.traffic is not None:
            on_road = ~study.stations.is_declared
            day = Day.of(study.game_contract, study.grid.equipment.select(on_road), study.horizon.days[number])
            day = day._replace(tariff=own.others[:, on_road] + rates[:, None])
            if (kind := int(study.traffic.kind_of_day[number])) not in self._markets:
                self._markets[kind] = DayMarket(study.traffic.inputs(number), study.game, day)
            answer = self._markets[kind].answer(day).charging
            draw_mw = snapshots.draw_mw.copy()
            draw_mw[:, on_road] = np.minimum(answer.draw_mw, day.equipment.max_draw_mw)
            snapshots = replace(snapshots, draw_mw=draw_mw)
            takings = answer.price * answer.load_mw - sheet.levies_per_mwh * draw_mw[:, on_road]
            worth = answer.driver_surplus.sum() + float(np.sum(clock.period_h * takings - answer.wear))
        billed_mw = snapshots.draw_mw.sum(axis=1)
        for load in study.loads:
            load_mw, is_offered = load.power_mw(clock, Offer(sheet))
            billed_mw = billed_mw + load_mw[:, is_offered].sum(axis=1)
            snapshots = snapshots.plus(load.buses, load_mw)
        operation = snapshots.operation()
        if self._objective.goal == "welfare":
            value = worth - operation.cost
        else:
            prices = self._loss_per_mwh[study.horizon.days[number]]
            value = -clock.period_h * float(prices @ operation.loss_mw) if sheet.wholesale else -operation.cost
        value -= own.extras.of(operation.import_mw, operation.loss_mw, clock.period_h)
        billed_mwh, use = clock.period_h * billed_mw, snapshots.highest_utilisation(operation)
        return DayOutcome(
            use, billed_mwh, float(rates @ billed_mwh), *np.nan_to_num([value, operation.import_mw.max()])
        )

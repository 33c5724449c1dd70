"""Trying sheets quickly, on a few days of a long run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_cpts.charging.draws import Offer
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.series import read_values
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.money import takings
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.day import Day
from pp_cpts.simulate.timeseries.games import DayMarket


class DayOutcome(NamedTuple):
    """What one sheet brings about on one day."""

    utilisation: Floats  # by period: the highest of any limit
    billed_mwh: Floats  # by period, under the sheet
    revenue: float  # of its energy charge
    value: float  # by the objective, without that revenue and the cost of the peak
    peak_import_mw: float


def utilisation_by_period(run: Run) -> Floats:
    """Find the highest utilisation at the mean load, by the same measure as a `DayOutcome`."""
    return np.concatenate([snapshots.highest_utilisation() for snapshots in run.at_mean_load()])


@dataclass(frozen=True)
class _PreparedDay:
    """What no sheet changes of a day."""

    periods: slice
    snapshots: Snapshots  # without the responsive loads
    other_rates: Floats  # period x station: what comes on top of the energy charge
    extra_costs: ExtraCosts


class SampleDays:
    """Single days of today's run, on which drivers, operators and wallboxes answer another sheet.

    The dispatch, the taps and the declared stations stay as today, and nobody answers a demand charge.
    """

    def __init__(self, today: Run, sheet: Tariff, objective: Objective) -> None:
        self.study = today.study
        self.todays_sheet = sheet
        self.objective = objective
        self._today = today
        self._days: dict[int, _PreparedDay] = {}
        self._markets: dict[int, DayMarket] = {}  # by kind of day
        self._loss_per_mwh = self.study.grid.source_prices.mean(axis=1)
        given_cost = objective.import_cost_per_mwh
        import_cost = read_values([given_cost] if isinstance(given_cost, float) else given_cost, "import_cost_per_mwh")
        self._import_cost_per_mwh = self.study.horizon.values(import_cost, "import_cost_per_mwh")

    def outcome(self, number: int, sheet: Tariff) -> DayOutcome:
        """Let everybody answer the sheet on the day of this number, and solve its power flows."""
        day = self._prepared(number)
        clock = self.study.horizon.clock_of(day.periods)
        rates = self._rates(day.periods, sheet)
        draw_mw, stations_worth = self._answer_of_stations(number, rates, sheet.levies_per_mwh)
        snapshots = replace(day.snapshots, draw_mw=draw_mw)
        billed_mw = draw_mw.sum(axis=1)
        for load in self.study.loads:
            load_mw, is_offered = load.power_mw(clock, Offer(sheet))
            billed_mw = billed_mw + load_mw[:, is_offered].sum(axis=1)
            snapshots = snapshots.plus(load.buses, load_mw)

        operation = snapshots.operation()
        if self.objective.goal == "welfare":
            value = stations_worth - operation.cost
        else:
            value = -self._cost_to_dso(day.periods, sheet, operation)
        value -= day.extra_costs.of(operation.import_mw, operation.loss_mw, clock.period_h)
        billed_mwh = clock.period_h * billed_mw
        return DayOutcome(
            utilisation=snapshots.highest_utilisation(operation),
            billed_mwh=billed_mwh,
            revenue=float(rates @ billed_mwh),
            value=np.nan_to_num(value),
            peak_import_mw=np.nan_to_num(operation.import_mw.max()),
        )

    def _prepared(self, number: int) -> _PreparedDay:
        if number not in self._days:
            periods = self.study.horizon.days[number]
            objective = self.objective
            import_cost = self._import_cost_per_mwh[periods]
            self._days[number] = _PreparedDay(
                periods=periods,
                snapshots=self._today.snapshots(periods),
                other_rates=self.study.contract.tariff[periods] - self._rates(periods, self.todays_sheet)[:, None],
                extra_costs=ExtraCosts(0, objective.ramp_cost_per_mw, objective.loss_price_per_mwh, import_cost),
            )
        return self._days[number]

    def _rates(self, periods: slice, sheet: Tariff) -> Floats:
        return sheet.per_mwh(self.study.horizon.time[periods]).to_numpy()

    def _answer_of_stations(self, number: int, rates: Floats, levies_per_mwh: float) -> tuple[Floats, float]:
        """Play the day's game at these rates.

        Return all stations' draw, and what it is worth to drivers and operators before the grid is paid for.
        """
        study = self.study
        day = self._prepared(number)
        if study.traffic is None:
            return day.snapshots.draw_mw, 0.0
        on_road = ~study.stations.is_declared
        terms = Day.of(study.game_contract, study.grid.equipment.select(on_road), day.periods)
        terms = terms._replace(tariff=day.other_rates[:, on_road] + rates[:, None])
        kind = int(study.traffic.kind_of_day[number])
        if kind not in self._markets:
            self._markets[kind] = DayMarket(study.traffic.inputs(number), study.game, terms)
        charging = self._markets[kind].answer(terms).charging

        draw_mw = day.snapshots.draw_mw.copy()
        draw_mw[:, on_road] = np.minimum(charging.draw_mw, terms.equipment.max_draw_mw)
        period_h = study.horizon.period_h
        levies = period_h * levies_per_mwh * draw_mw[:, on_road]
        income = takings(period_h, charging) - levies - charging.wear
        return draw_mw, charging.driver_surplus.sum() + float(income.sum())

    def _cost_to_dso(self, periods: slice, sheet: Tariff, operation: Operation) -> float:
        """Price what the DSO buys: the losses as a network company, and else all energy."""
        if sheet.wholesale:
            return self.study.horizon.period_h * float(self._loss_per_mwh[periods] @ operation.loss_mw)
        return operation.cost

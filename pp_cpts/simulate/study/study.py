"""The one description of a study that every way to simulate it starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.draws import Draws, Offer, ResponsiveLoad
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import Excerpt, Horizon
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import time_index
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.market.compile import Inputs
from pp_cpts.market.contracts import contract_of, is_network_tariff, is_sheet
from pp_cpts.market.dso.tariffs import TariffRule, TariffSpace, build_space
from pp_cpts.market.money import TOTAL, Accounts, Contract, LoadRevenue
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.road.links import Road
from pp_cpts.model.tariffs.charges import EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.stations.declared import declared_charging
from pp_cpts.simulate.study.grid import StudyGrid, with_road_stations_only
from pp_cpts.simulate.study.traffic import GivenTraffic, StudyTraffic


@dataclass(frozen=True, eq=False)
class Study:
    """A net, its traffic and a tariff on one horizon, all checked. It has its own copies, and never changes.

    A day is its short case, which may have scenarios and needs no clock. A variant is a changed copy.
    """

    net: Net
    grid: StudyGrid
    loads: list[ResponsiveLoad]  # the kinds that the net has
    requested_mw: Floats  # period x declared station: what its drivers want
    traffic: StudyTraffic | None
    game: str = "competitive"
    tariff: Any = None  # as the user gave it
    tariff_rule: TariffRule = field(default_factory=TariffRule)
    set_tariff: Floats | None = None  # period x the road's stations, once the DSO has chosen it
    whole: Study | None = None  # of which this is an excerpt
    # These two need not be worked out again.
    known_draws: Draws | None = None
    known_declared: Charging | None = None

    @property
    def horizon(self) -> Horizon:
        return self.grid.horizon

    @property
    def stations(self) -> Stations:
        return self.grid.stations

    @property
    def road(self) -> Road | None:
        """The road of a long study. A day keeps only its checked traffic."""
        return None if self.traffic is None else self.traffic.road

    @property
    def weights(self) -> Floats:
        return np.array(list(self.grid.weights.values()))

    @property
    def has_prices(self) -> bool:
        """Whether the net has a wholesale price. Without one, the grid's costs are unknown."""
        return self.grid.net is self.net

    @cached_property
    def space(self) -> TariffSpace:
        """The tariffs that the DSO may set on the first day: for the road's stations, or else the declared ones."""
        case = self.grid.first
        if len(self.stations.on_road):
            case = with_road_stations_only(case, self.requested_mw[self.horizon.days[0]])
        return build_space(case, self.tariff_rule)

    @cached_property
    def contract(self) -> Contract:
        """What the stations pay. A tariff that the DSO has yet to set is the flat one."""
        return self.contract_on(1)

    @property
    def game_contract(self) -> Contract:
        """What the road's stations pay."""
        return self.contract.select(~self.stations.is_declared)

    def contract_on(self, windows_per_period: int) -> Contract:
        """Make the stations' contract on a clock that cuts each period into so many windows."""
        horizon = self.horizon
        n_windows = horizon.n_periods * windows_per_period
        clock = replace(horizon.clock, n_periods=n_windows, period_h=horizon.period_h / windows_per_period)
        wholesale = np.zeros((horizon.n_periods, len(self.stations)))
        if is_network_tariff(self.tariff) and len(self.stations):
            wholesale = self.grid.wholesale_at_stations()
        tariff = self.tariff if is_sheet(self.tariff) else np.repeat(self._table, windows_per_period, axis=0)
        return contract_of(tariff, self._billed_stations(), clock, np.repeat(wholesale, windows_per_period, axis=0))

    @cached_property
    def loss_per_mwh(self) -> Floats | None:
        """What a network company pays for its losses, by period. None if the DSO sells energy."""
        if not is_network_tariff(self.tariff):
            return None
        return (self.grid.wholesale_at_stations() if len(self.stations) else self.grid.source_prices).mean(axis=1)

    @cached_property
    def offer(self) -> Offer:
        """What the responsive loads without a tariff of their own pay.

        A tariff that is given, and the same for all stations, is theirs too. Of any other they pay the mean.
        """
        tariff = self.tariff
        if self.whole is not None:
            return self.whole.offer
        if isinstance(tariff, Mapping):
            first, *others = tariff.values() or [None]
            return Offer(first if all(sheet == first for sheet in others) else None)
        if isinstance(tariff, Tariff) or checks.is_number(tariff):
            return Offer(tariff if isinstance(tariff, Tariff) else Tariff(tariff))
        if tariff is None or not len(self.stations):
            return Offer()
        table = self._table
        mean = Tariff(float(table.mean()))
        if isinstance(tariff, str):
            return Offer(mean, is_mean=self._is_set_by_the_dso)
        if not np.ptp(table):
            return Offer(Tariff(float(table[0, 0])))
        if np.ptp(table, axis=1).any() or self.horizon.clock.start is None:
            return Offer(mean, is_mean=True)
        return Offer(Tariff(EnergyCharge(pd.Series(table[:, 0], self.horizon.time))))

    @cached_property
    def draws(self) -> Draws:
        """What the responsive loads draw and pay."""
        if self.known_draws is not None:
            return self.known_draws
        by_kind = {load.name: load.answer(self.horizon.clock, self.offer) for load in self.loads}
        return Draws(self.horizon.n_periods, by_kind)

    @cached_property
    def declared(self) -> Charging:
        """What the declared stations charge and draw."""
        if self.known_declared is not None:
            return self.known_declared
        is_declared = self.stations.is_declared
        equipment = self.grid.equipment.select(is_declared)
        return declared_charging(self.requested_mw, equipment, self.contract.select(is_declared), self.horizon)

    def with_declared(self, on_road: Charging) -> Charging:
        """Add the declared stations to what happens at the road's."""
        is_declared = self.stations.is_declared
        return Charging.side_by_side(on_road, self.declared, ~is_declared) if is_declared.any() else on_road

    def accounts(self, charging: Charging) -> Accounts:
        return self.contract.accounts(charging, charging.draw_mw, charging.wear)

    @property
    def load_revenue(self) -> LoadRevenue:
        """What the charging outside the game brings the DSO, as far as its search for a tariff must know."""
        revenue = self.draws.sales
        offered_mwh = self.draws.offered_mwh
        if self.stations.is_declared.any():
            draw_mw = self.declared.draw_mw
            revenue += float(self.contract.select(self.stations.is_declared).bills(draw_mw)[:, TOTAL].sum())
            offered_mwh += self.horizon.period_h * float(draw_mw.sum())
        if not self._is_set_by_the_dso:
            return LoadRevenue(revenue)
        return LoadRevenue(revenue - offered_mwh * float(self._table.mean()), offered_mwh)

    def game_cases(self) -> list[GridCase]:
        """Cut out each scenario's case for a study that is solved in one piece, with all other charging as load."""
        cases = self.grid.cases(self.horizon.whole, self.draws)
        return [with_road_stations_only(case, self.declared.draw_mw) for case in cases]

    def market_inputs(self, contract: Contract | None = None) -> Inputs:
        """Give the market what it needs of a study that is solved in one piece."""
        assert self.traffic is not None
        contract = contract or self.game_contract
        return Inputs(self.traffic.inputs(0), self.game_cases(), self.weights, self.space, contract, self.load_revenue)

    def with_tariff(self, tariff: Any) -> Study:
        return self._repriced(tariff=tariff, set_tariff=None, whole=None, known_declared=None)

    def with_set_tariff(self, tariff: Floats) -> Study:
        """Fix the tariff that the DSO has chosen for the road's stations. A study whose tariff was given stays."""
        if not self._is_set_by_the_dso:
            return self
        declared = replace(self.declared, tariff=np.full_like(self.requested_mw, tariff.mean()))
        return self._repriced(set_tariff=tariff, known_declared=declared)

    def one_day(self, number: int) -> Study:
        """Cut one day out of a long study."""
        traffic = None if self.traffic is None else GivenTraffic(self.traffic.inputs(number))
        return replace(self._excerpt(self.horizon.days[number]), traffic=traffic)

    def until(self, n_periods: int) -> Study:
        """Cut a long study short, at the end of one of its days."""
        return self if n_periods == self.horizon.n_periods else self._excerpt(slice(0, n_periods))

    def _excerpt(self, periods: slice) -> Study:
        horizon = Excerpt(self.horizon.clock_of(periods), self.horizon, periods)
        tariff = self.stations.frame(self._table[periods]) if isinstance(self.tariff, pd.DataFrame) else self.tariff
        return replace(
            self,
            grid=self.grid.excerpt(horizon, periods),
            requested_mw=self.requested_mw[periods],
            tariff=tariff,
            whole=self,
            known_draws=None,
            known_declared=self.declared.during(periods),
        )

    def _repriced(self, **changes: Any) -> Study:
        """Make a copy with another tariff. It keeps the responsive loads' draws, unless the change reaches them."""
        study = replace(self, known_draws=None, **changes)
        if not self.draws.pays_offer or study.offer == self.offer:
            return replace(study, known_draws=self.draws)
        return study

    @property
    def _is_set_by_the_dso(self) -> bool:
        return isinstance(self.tariff, str) and self.tariff != "flat"

    def _billed_stations(self) -> Stations:
        """Give the stations with their own demand charges scaled to this study's share of the whole horizon."""
        if self.whole is None:
            return self.stations
        share = self.horizon.n_periods / self.whole.horizon.n_periods
        table = self.whole._billed_stations().table
        return replace(self.stations, table=table.assign(demand_charge_per_mw=share * table["demand_charge_per_mw"]))

    @cached_property
    def _table(self) -> Floats:
        """A tariff that is no sheet, period x station. Declared stations that it leaves out pay its mean."""
        stations = self.stations
        on_road = stations.on_road
        tariff = self.tariff
        if self.set_tariff is not None:
            table = self.set_tariff
        elif tariff is None and stations.is_declared.any():
            table = np.zeros((self.horizon.n_periods, len(stations)))
        elif tariff is None or isinstance(tariff, str):
            flat = self.space.flat()[0] if len(stations) else np.zeros(0)
            table = np.tile(flat, (self.horizon.n_periods, 1))
        elif (
            isinstance(tariff, pd.DataFrame)
            and len(on_road)
            and stations.without_declared(tariff).shape == tariff.shape
        ):
            table = self._given_table(on_road)
        else:
            table = self._given_table(stations)
        if table.shape[1] == len(stations):
            return table
        widened = np.full((len(table), len(stations)), table.mean())
        widened[:, ~stations.is_declared] = table
        return widened

    def _given_table(self, stations: Stations) -> Floats:
        tariff = self.tariff
        is_list = isinstance(tariff, pd.DataFrame) and len(tariff) and time_index(tariff.index, "tariff") is None
        if is_list:
            return self.horizon.values(stations.array(tariff, "tariff", Clock(len(tariff))), "tariff")
        return stations.array(tariff, "tariff", self.horizon.clock)

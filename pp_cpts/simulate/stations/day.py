"""The terms of one day at the stations, and their answer to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pp_cpts.charging.sites.equipped import Peaks
from pp_cpts.core.checks import Floats
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.simulate.stations.charging import Charging


class Day(NamedTuple):
    """What operators face on one day."""

    tariff: Floats
    equipment: Equipment
    peaks: Peaks
    near: tuple[Floats, Floats] | None = None  # the prices and marginal costs of an earlier answer, to start from

    @classmethod
    def of(cls, contract: Contract, equipment: Equipment, periods: slice) -> Day:
        """Cut a day out of a whole horizon's terms, as yet without its demand charges."""
        return cls(contract.tariff[periods], equipment.during(periods), [[] for _ in contract.peaks])

    @property
    def sites_key(self) -> tuple[object, ...]:
        """A value that is equal for two days if their sites are."""
        peaks = [[charge.key for charge in charges] for charges in self.peaks]
        return self.equipment.pv_mw.tobytes(), self.equipment.max_draw_mw.tobytes(), peaks


class DayAnswer(NamedTuple):
    charging: Charging
    marginal_cost: Floats  # the operators', period x station
    peak_prices: list[Floats]  # by station and charge: what one MW more of its floor is worth


class DayAnswers(Protocol):
    """Answers days by their number, and keeps each one's latest answer."""

    answers: dict[int, DayAnswer]
    stop_cause: str  # why some days were not answered, or nothing

    def solve(self, numbers: Sequence[int], day_of: Callable[[int], Day]) -> None: ...

    def charging(self) -> Charging:
        """Join the answers of the finished days."""

"""What a remedy's hardware costs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.errors import Faults, InputError

_USUAL_CABLE_COSTS = {
    "rural": {"lv_cable_per_km": 60_000.0, "mv_cable_per_km": 80_000.0},
    "urban": {"lv_cable_per_km": 100_000.0, "mv_cable_per_km": 140_000.0},
}
_OPTIONAL = ("hv_cable_per_km", "curtailed_per_mwh")
_RATE = checks.Range("a share from 0 to below 1, such as 0.05", 0, 1, low_allowed=True)


@dataclass(frozen=True)
class Costs:
    """The prices and lifetimes of the remedies' hardware, in the study's currency.

    The defaults for cables and transformers are eDisGo's, in EUR after dena (2012). They are old, and the other
    defaults are made up, so give your own.

    Parameters
    ----------
    area
        "rural" or "urban", for the cables' defaults: 60,000 or 100,000 at low, and 80,000 or 140,000 at medium voltage.
    lv_cable_per_km, mv_cable_per_km, hv_cable_per_km
        Laid, of any type. High voltage begins at 60 kV, and is reinforced only if it has a cost.
    lv_transformer, hv_transformer
        For up to 630 kVA, and for up to 40 MVA from high voltage. Larger ones cost in proportion.
    control_per_station, control_per_wallbox
        To let the DSO curtail the one, or dim the other.
    unmet_per_mwh
        What drivers lose by energy that their wallbox does not deliver.
    lv_extra_cable_per_km, mv_extra_cable_per_km
        For each further cable in a trench that is dug anyway.
    curtailed_per_mwh
        What a MWh costs that a station cannot deliver. By default, what a mean MWh is worth to the study's parties.
    """

    area: str = "rural"
    lv_cable_per_km: Any = None
    mv_cable_per_km: Any = None
    hv_cable_per_km: Any = None
    cable_years: float = 40
    lv_transformer: float = 10_000
    hv_transformer: float = 1_000_000
    transformer_years: float = 30
    battery_per_mwh: float = 300_000
    battery_per_mw: float = 150_000
    battery_years: float = 15
    control_per_station: float = 5_000
    control_per_wallbox: float = 300
    control_years: float = 10
    unmet_per_mwh: float = 600
    interest_rate: float = 0.05
    lv_extra_cable_per_km: float = 9_000
    mv_extra_cable_per_km: float = 20_000
    curtailed_per_mwh: float | None = None

    def __post_init__(self) -> None:
        area = checks.choice(self.area, "area", list(_USUAL_CABLE_COSTS))
        faults = Faults()
        for name in (field.name for field in dataclasses.fields(self) if field.name != "area"):
            value = getattr(self, name)
            if value is None and name in _OPTIONAL:
                continue
            if value is None:
                value = _USUAL_CABLE_COSTS[area].get(name)
            with faults.gather():
                object.__setattr__(self, name, checks.number(value, name, _allowed_range(name)))
        faults.raise_any()

    def annuity(self, investment: float, years: float) -> float:
        """Work out the equal yearly payment that repays an investment with interest."""
        rate = self.interest_rate
        return investment * rate / (1 - (1 + rate) ** -years) if rate else investment / years


def _allowed_range(name: str) -> checks.Range:
    if name == "interest_rate":
        return _RATE
    return checks.POSITIVE if name.endswith("_years") else checks.NON_NEGATIVE


def checked_costs(costs: Any) -> Costs:
    if not isinstance(costs, Costs | None):
        raise InputError(f"costs is {checks.shown(costs)}. Give a pp_cpts.Costs.")
    return costs or Costs()

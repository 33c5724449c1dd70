"""What a remedy's hardware costs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.errors import Faults, InputError

_CABLES_PER_KM = {"rural": (60_000.0, 80_000.0), "urban": (100_000.0, 140_000.0)}
_RATE = checks.Range("a share from 0 to below 1, such as 0.05", 0, 1, low_allowed=True)


@dataclass(frozen=True)
class Costs:
    """In the study's currency. The defaults for cables and transformers are eDisGo's, in EUR after dena (2012).

    They are old, and the other defaults are made up, so give your own.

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

    def __post_init__(self) -> None:
        faults = Faults()
        usual = dict(
            zip(
                ("lv_cable_per_km", "mv_cable_per_km"),
                _CABLES_PER_KM[checks.choice(self.area, "area", list(_CABLES_PER_KM))],
            )
        )
        for name in (field.name for field in dataclasses.fields(self)[1:]):
            value = usual.get(name) if getattr(self, name) is None else getattr(self, name)
            allowed = _RATE if name == "interest_rate" else checks.POSITIVE if "years" in name else checks.NON_NEGATIVE
            with faults.gather():
                if value is not None or name != "hv_cable_per_km":
                    object.__setattr__(self, name, checks.number(value, name, allowed))
        faults.raise_any()

    def annuity(self, investment: float, years: float) -> float:
        """The equal yearly payments that repay it with interest."""
        rate = self.interest_rate
        return investment * rate / (1 - (1 + rate) ** -years) if rate else investment / years


def checked_costs(costs: Any) -> Costs:
    if not isinstance(costs, Costs | None):
        raise InputError(f"costs is {checks.shown(costs)}. Give a pp_cpts.Costs.")
    return costs or Costs()

"""What a net's wallboxes draw and pay in one run."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_cpts.model.elements.profiles import BASE, Profiles
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, OWN_CHARGES

WALLBOX_COLUMNS = ["name", "bus", "behaviour", "power_kw", "energy_mwh", "unmet_mwh", *BILL_COLUMNS]


@dataclass(frozen=True, eq=False)
class WallboxLoad:
    load_mw: pd.DataFrame = field(default_factory=pd.DataFrame)  # period x row of net.load
    price_per_mwh: pd.Series = field(default_factory=pd.Series)  # what a seller of energy gets, for rows with a tariff
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=WALLBOX_COLUMNS, dtype=float))

    @cached_property
    def paid(self) -> float:
        return float(self.table["total"].sum()) if len(self.table) else 0.0

    @cached_property
    def network_revenue(self) -> float:
        return float(self.table[list(BILL_COLUMNS[OWN_CHARGES])].sum().sum()) if len(self.table) else 0.0

    def figures(self) -> dict[str, float]:
        table, peak_mw = self.table, self.load_mw.to_numpy().sum(axis=1).max(initial=0)
        return {
            "wallbox_mwh": table["energy_mwh"].sum(),
            "wallbox_bill": table["total"].sum(skipna=False),
            "unmet_mwh": table["unmet_mwh"].sum(),
            "wallbox_peak_mw": peak_mw,
            "coincidence_factor": 1000 * peak_mw / table["power_kw"].sum() if len(table) else np.nan,
        }

    def added_to(self, profiles: Profiles) -> Profiles:
        """To the grid they are loads with a profile, whatever else their rows hold."""
        if self.load_mw.empty:
            return profiles
        ones, rows = np.ones(len(self.load_mw)), self.load_mw.columns
        added = {
            "p_mw": dict(zip(rows, self.load_mw.to_numpy().T)),
            "q_mvar": dict.fromkeys(rows, 0 * ones),
            "scaling": dict.fromkeys(rows, ones),
            "price_per_mwh": {row: np.broadcast_to(price, len(ones)) for row, price in self.price_per_mwh.items()},
        }
        attached = dict(profiles.attached)
        for name, own in added.items():
            others = {row: profile for row, profile in attached.get(("load", name), {}).items() if row not in rows}
            attached["load", name] = others | {row: {BASE: values} for row, values in own.items()}
        return replace(profiles, attached=attached)


def wallboxes_in_words(figures: pd.Series) -> list[str]:
    if pd.isna(figures.get("coincidence_factor")):
        return []
    bill = "no tariff of theirs is known" if pd.isna(paid := figures["wallbox_bill"]) else f"they pay {paid:,.2f}"
    return [
        f"Wallboxes charge {figures['wallbox_mwh']:,.3f} MWh and leave {figures['unmet_mwh']:,.3f} unmet, and {bill}.",
        f"Together they draw at most {1000 * figures['wallbox_peak_mw']:,.1f} kW: a coincidence factor of "
        f"{figures['coincidence_factor']:.2f}.",
    ]

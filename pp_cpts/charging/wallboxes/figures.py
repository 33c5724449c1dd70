"""The table and the figures that a result gives of its wallboxes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.model.tariffs.billing import BILL_COLUMNS

WALLBOXES = "wallboxes"  # the name of their kind among the responsive loads
METER_COLUMNS = ["energy_mwh", "unmet_mwh", *BILL_COLUMNS]
WALLBOX_COLUMNS = ["name", "bus", "behaviour", "power_kw", *METER_COLUMNS]


def no_wallboxes() -> pd.DataFrame:
    return pd.DataFrame(columns=WALLBOX_COLUMNS, dtype=float)


def wallbox_figures(wallboxes: pd.DataFrame, load_mw: Floats) -> dict[str, float]:
    """Sum up the table of wallboxes, and their load, which has a row per period."""
    peak_mw = load_mw.sum(axis=1).max(initial=0)
    return {
        "wallbox_mwh": wallboxes["energy_mwh"].sum(),
        "wallbox_bill": wallboxes["total"].sum(skipna=False),
        "unmet_mwh": wallboxes["unmet_mwh"].sum(),
        "wallbox_peak_mw": peak_mw,
        "coincidence_factor": 1000 * peak_mw / wallboxes["power_kw"].sum() if len(wallboxes) else np.nan,
    }


def wallboxes_in_words(figures: pd.Series) -> list[str]:
    """Describe a result's wallboxes in two sentences, or in none if it has none."""
    if pd.isna(figures.get("coincidence_factor")):
        return []
    paid = figures["wallbox_bill"]
    bill = "no tariff of theirs is known" if pd.isna(paid) else f"they pay {paid:,.2f}"
    return [
        f"Wallboxes charge {figures['wallbox_mwh']:,.3f} MWh and leave {figures['unmet_mwh']:,.3f} unmet, and {bill}.",
        f"Together they draw at most {1000 * figures['wallbox_peak_mw']:,.1f} kW: a coincidence factor of "
        f"{figures['coincidence_factor']:.2f}.",
    ]

"""The tables that results give of their stations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.run import Run


def station_table(run: Run) -> pd.DataFrame:
    return run.study.stations.table[["operator", "road_node", "bus"]].assign(
        energy_mwh=run.study.horizon.period_h * run.charging.load_mw.sum(axis=0),
        peak_mw=run.charging.draw_mw.max(axis=0),
        profit=np.where(run.study.stations.is_declared, np.nan, run.accounts.profit),
    )


def operator_profit(run: Run) -> pd.Series:
    return station_table(run)[~run.study.stations.is_declared].groupby("operator", sort=False)["profit"].sum()


def bill_table(run: Run) -> pd.DataFrame:
    return pd.DataFrame(run.accounts.bills, run.study.stations.names, list(BILL_COLUMNS))

"""The tables that results give of their wallboxes."""

from __future__ import annotations

import pandas as pd

from pp_cpts.charging.wallboxes.figures import WALLBOXES, no_wallboxes
from pp_cpts.simulate.study.study import Study


def wallbox_mw(study: Study, index: pd.Index) -> pd.DataFrame:
    """Tabulate the wallboxes' load, period x bus."""
    draw = study.draws.by_kind.get(WALLBOXES)
    if draw is None:
        return pd.DataFrame(index=index, columns=pd.Index([], int, name="bus"), dtype=float)
    return draw.by_bus().set_axis(index)


def wallbox_table(study: Study) -> pd.DataFrame:
    """Tabulate each wallbox's energy and bill."""
    draw = study.draws.by_kind.get(WALLBOXES)
    return no_wallboxes() if draw is None else draw.meters.copy()

"""What all results with a grid share: each is a view of a run, and can give that run back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.core.transient import Transient
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.study.reading import NetInputs, belongs_to_another_net
from pp_cpts.simulate.study.study import Study


class RunView:
    """A public result. It keeps its run while the process lives; from a file or a pickle, the run is restored."""

    _kept: Transient[Run]

    def _restored_run(self, net: Net | None) -> Run:
        """Rebuild the run from the result's tables and the net that was run."""
        raise NotImplementedError

    def _row(self) -> dict[str, Any]:
        """Give the figures that stand for the result in a table of several."""
        raise NotImplementedError


def check_view(result: Any, what: str = "result") -> RunView:
    if not isinstance(result, RunView):
        raise InputError(
            f"{what} is a {type(result).__name__}. Give a result of run_pricing_equilibrium, run_timeseries or "
            "run_soc_opf."
        )
    return result


def run_of(result: Any, net: Net | None = None) -> Run:
    """Give the run behind a result. `net` is the one that was run, which a result from a file may need."""
    kept = check_view(result)._kept.value
    if kept is not None:
        return kept
    with collecting_warnings():  # the run gave them
        return result._restored_run(net)


def run_on(net: Net, result: Any) -> Run:
    """Give the run behind a result, on a net that the user may have changed since."""
    check_net(net)
    return run_of(result, net).on(net)


def restored_day_study(
    net: Net | None, clock: Clock, draw_mw: pd.DataFrame, weights: Mapping[str, float], tariff: Any
) -> Study:
    """Read the study of a day's result anew, without its traffic."""
    if net is None:
        raise InputError("This result comes from a file, and does not hold its net. Give the net that was run.")
    inputs = NetInputs.of(net)
    if not inputs.stations.names.equals(draw_mw.columns):
        raise belongs_to_another_net("stations")
    study = inputs.study(inputs.day(clock), draw_mw.max().to_numpy(), weights, needs_prices=False)
    return replace(study, tariff=tariff)


def for_all_stations(battery_mwh: pd.DataFrame, like: pd.DataFrame) -> Floats:
    """Widen a table of the stations that have a battery to all stations."""
    return battery_mwh.reindex_like(like).astype(float).fillna(0).to_numpy()

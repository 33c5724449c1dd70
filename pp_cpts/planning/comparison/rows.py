"""One remedy's row of a comparison: the task that tries it, and all that the task hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import CptsError
from pp_cpts.core.findings import Finding, Status
from pp_cpts.planning.comparison.gains import PARTIES, Removed, gains, network_revenue
from pp_cpts.planning.comparison.remedies import REMEDIES, users_remedy
from pp_cpts.planning.comparison.trial import Baseline, Trial
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.timeseries.audit import audit_days


@dataclass(frozen=True, eq=False)
class RemedyRow:
    """What a comparison keeps of a remedy's trial. The defaults are those of a remedy that has no figures."""

    figures: dict[str, float] = field(default_factory=dict)
    gains: pd.Series = field(default_factory=lambda: pd.Series(np.nan, PARTIES))
    measure: str = ""
    remarks: list[str] = field(default_factory=list)  # on why it may not hold
    risk: RiskResult | None = None
    detail: Any = None
    fault: Finding | None = None  # the gravest of its run
    notes: list[str] = field(default_factory=list)  # the warnings that its trial gave
    is_finished: bool = True

    @classmethod
    def unfinished(cls, cause: str) -> RemedyRow:
        return cls(
            remarks=[f"It was not finished, because {cause}."],
            fault=Finding.fault(Status.STOPPED, cause),
            is_finished=False,
        )


def try_remedy(baseline: Baseline, name: str, variant: Mapping[str, Any] | None, in_full: bool) -> RemedyRow:
    """Size and judge a built-in remedy by its name, or the user's by its variant.

    In full, a new run gets its audits, and the row keeps the remedy's detail.
    """
    try:
        with solving() as notes:
            trial = REMEDIES[name](baseline) if variant is None else users_remedy(baseline, variant)
            has_new_run = trial.run is not baseline.run
            if in_full and has_new_run:
                audit_days(trial.run, baseline.arrivals.seed, Budget())
    except CptsError as error:
        return RemedyRow(remarks=[str(error)])

    # A fault of today's run is told once, under "nothing".
    faults = trial.run.findings.faults if has_new_run or name == "nothing" else []
    by_party = gains(trial, baseline)
    figures = {
        "overload_h": trial.risk.overload_h,
        "investment": trial.investment,
        "annuity": trial.annuity,
        "curtailed_mwh": trial.risk.curtailed_mwh + _newly_unmet_mwh(trial, baseline),
        "network_revenue": network_revenue(trial),
        "operator_profit": by_party["operators"],
        "driver_surplus": by_party["drivers"],
    }
    return RemedyRow(
        figures=figures,
        gains=by_party,
        measure=trial.measure,
        remarks=trial.remarks,
        risk=trial.risk,
        detail=trial.detail if in_full else None,
        fault=faults[0] if faults else None,
        notes=notes,
    )


def _newly_unmet_mwh(trial: Trial, baseline: Baseline) -> float:
    """Work out what wallboxes deliver today but not under the remedy, and the requests that it takes out."""
    after_mwh = run_figures(trial.run).get("unmet_mwh", 0)
    before_mwh = run_figures(baseline.run).get("unmet_mwh", 0)
    removed = Removed.of(trial.run, baseline.run)
    return max(after_mwh - before_mwh, 0) + removed.wallbox_mwh + removed.declared_mwh

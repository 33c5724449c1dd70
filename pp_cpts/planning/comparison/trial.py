"""What all remedies share: today's state, the random arrivals that size and judge them, and the form of a trial."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from pp_cpts.charging.vehicles import SessionShapes
from pp_cpts.core.errors import CptsError
from pp_cpts.core.transient import Transient
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.costs import Costs
from pp_cpts.planning.worst import WorstMoments
from pp_cpts.simulate.replay.replay import Control, Replay
from pp_cpts.simulate.replay.sampler import WINDOW_MIN, private_seed
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.study.reading import reread
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.timeseries.solve import run_days


class NotApplicable(CptsError):
    """The reason why a remedy has no figures."""


@dataclass(frozen=True)
class Arrivals:
    """The random vehicles of a comparison. All remedies meet the same ones, so that chance does not rank them."""

    shapes: SessionShapes
    runs: int
    seed: int

    def for_sizing(self) -> Arrivals:
        """Draw other vehicles, since a remedy would look too good on those for which it was sized."""
        return replace(self, seed=private_seed(self.seed, 1))

    def replay(self, run: Run, control: Control | None = None) -> Replay:
        return Replay(run, self.shapes, WINDOW_MIN, self.seed, control)

    def risk(self, run: Run, control: Control | None = None) -> RiskResult:
        return self.replay(run, control).risk(self.runs)


@dataclass(frozen=True)
class Baseline:
    """Today's state, from which every remedy starts."""

    run: Run
    sizing_risk: RiskResult
    worst: WorstMoments  # at the mean load and in the sizing risk
    arrivals: Arrivals  # those that judge
    costs: Costs

    @classmethod
    def of(cls, study: Study, arrivals: Arrivals, costs: Costs) -> Baseline:
        """Run the study, and find its worst moments."""
        worst = WorstMoments()
        with solving() as notes:
            run = run_days(study)
            worst.watch_mean_load(run)
            sizing_risk = arrivals.for_sizing().risk(run, worst)
        run.findings.add_cautions(notes)
        return cls(run, sizing_risk, worst, arrivals, costs)

    @property
    def study(self) -> Study:
        return self.run.study

    def rerun(self, net: Net) -> Run:
        """Run today's study on another net."""
        return run_days(reread(self.study, net, self.study.road))

    def with_run(self, risk: RiskResult) -> RiskResult:
        """Give a risk of today's run that run and its sessions back, which it loses on the way from a worker."""
        return replace(risk, _kept=Transient(self.run), _shapes=Transient(self.arrivals.shapes))


@dataclass(frozen=True)
class Trial:
    """A remedy as it was sized, with its run and the replay that judges it."""

    run: Run
    risk: RiskResult
    measure: str  # in words
    investment: float = 0.0
    annuity: float = 0.0
    detail: Any = None
    remarks: list[str] = field(default_factory=list)

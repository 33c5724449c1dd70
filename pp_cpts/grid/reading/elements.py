"""One table of a net over all periods: its columns with their profiles, and the power that its rows are set to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, flags
from pp_cpts.model.elements.profiles import Profiles

ANY_LIMIT = checks.Range("a number", low_allowed=True, high_allowed=True)


@dataclass(frozen=True)
class Elements:
    """Rows of one of the net's tables, with one scenario's profiles laid over their columns."""

    name: str  # of the table
    table: pd.DataFrame
    nodes: Ints
    profiles: Profiles
    scenario: str
    n_periods: int
    options: dict[str, Any]  # of the power flow

    def static(self, attribute: str, allowed: checks.Range = checks.FINITE, default: object = None) -> Floats:
        """Return a checked column, without its profiles."""
        return checks.column(self.table, attribute, f"net.{self.name}", allowed, default)

    def varying(self, attribute: str, allowed: checks.Range = checks.FINITE, default: object = None) -> Floats:
        """Return a checked column with its profiles, as period x row."""
        values = np.tile(self.static(attribute, allowed, default), (self.n_periods, 1))
        return self.profiles.overlay(self.name, attribute, self.table.index, values, self.scenario)

    def has_profile(self, attribute: str) -> Bools:
        by_row = self.profiles.attached.get((self.name, attribute), {})
        rows = [row for row, profile in by_row.items() if self.profiles.applies(profile, self.scenario)]
        return self.table.index.isin(rows)

    @cached_property
    def is_source(self) -> Bools:
        """Whether each row is a slack, which delivers whatever the rest of the grid leaves to it."""
        return (self.name == "ext_grid") | ((self.name == "gen") & flags(self.table, "slack", False))

    @cached_property
    def controllable(self) -> Bools:
        """Each row's flag `controllable`, which is true by default only for gens that are no slacks."""
        return np.where(
            self.is_source,
            flags(self.table, "controllable", False),
            flags(self.table, "controllable", self.name == "gen"),
        )

    @cached_property
    def set_point(self) -> np.ndarray:
        """The complex power by period and row, in the element's own sign."""
        if self.name == "ext_grid":
            return np.zeros((self.n_periods, len(self.table)), complex)
        if self.name.endswith("ward"):
            return self.varying("ps_mw") + 1j * self.varying("qs_mvar")
        scaling = self.varying("scaling", checks.NON_NEGATIVE, 1.0)
        if self.name == "motor":
            shaft_mw_percent = self.varying("pn_mech_mw") * self.varying("loading_percent", default=100.0)
            tan_phi = np.tan(np.arccos(self.static("cos_phi", checks.POSITIVE_SHARE)))
            p_mw = scaling * shaft_mw_percent / self.static("efficiency_percent", checks.POSITIVE)
            return p_mw * (1 + 1j * tan_phi)
        if self.name.startswith("asymmetric"):
            phases = (self.varying(f"p_{phase}_mw") + 1j * self.varying(f"q_{phase}_mvar") for phase in "abc")
            return scaling * sum(phases)
        p_mw = self._enforced("p_mw", option="enforce_p_lims")
        q_mvar = 0 if self.name == "gen" else self._enforced("q_mvar", option="enforce_q_lims")
        return scaling * (p_mw + 1j * q_mvar)

    def _enforced(self, attribute: str, option: str) -> Floats:
        """Return a set point. Under the option, `pp.runpp` clips that of a generator to its limits."""
        if self.name not in ("gen", "sgen") or not self.options.get(option):
            return self.varying(attribute)
        low = self.varying(f"min_{attribute}", ANY_LIMIT, np.nan)
        high = self.varying(f"max_{attribute}", ANY_LIMIT, np.nan)
        return np.fmin(np.fmax(self.varying(attribute), low), high)

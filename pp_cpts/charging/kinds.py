"""The kinds of load that answer a tariff by themselves. A new kind is one module, and one entry here."""

from __future__ import annotations

from collections.abc import Callable

from pp_cpts.charging.draws import ResponsiveLoad
from pp_cpts.charging.wallboxes.load import Wallboxes
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profiles, StoredProfiles

# Each reads its loads from a net, with the net's profiles as they are stored and on the study's periods.
KINDS: list[Callable[[Net, StoredProfiles, Profiles], ResponsiveLoad]] = [
    Wallboxes,
]

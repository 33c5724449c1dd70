"""More and less responsive drivers, by which a comparison tests whether its choice is robust."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.demand import demand_arguments, update_demand
from pp_cpts.model.road.links import Road
from pp_cpts.model.wallboxes.create import update_wallboxes
from pp_cpts.model.wallboxes.groups import read_groups
from pp_cpts.simulate.study.reading import reread
from pp_cpts.simulate.study.study import Study


@dataclass(frozen=True)
class DriverChange:
    """A factor on the cost of shifting a trip, and a behaviour that half of its wallboxes give up for another."""

    shift_cost_factor: float
    old_behaviour: str
    new_behaviour: str

    def on_study(self, study: Study) -> Study | None:
        """Make the study with these drivers, or None if it has nobody whom the change concerns."""
        road = self._on_road(study.road)
        net = self._on_net(study.net)
        if net is study.net and road is study.road:
            return None
        with collecting_warnings():  # the study gave them
            return reread(study, net, road)

    def on_variant(self, variant: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        """Change the wallboxes of a remedy that brings its own net."""
        if variant is None or "net" not in variant:
            return variant
        return {**variant, "net": self._on_net(variant["net"])}

    def _on_road(self, road: Road | None) -> Road | None:
        if road is None:
            return None
        demand = demand_arguments(road)
        if not demand["shift_cost"] or not demand["max_shift"]:
            return road
        changed = copy.deepcopy(road)
        update_demand(changed, shift_cost=self.shift_cost_factor * demand["shift_cost"])
        return changed

    def _on_net(self, net: Net) -> Net:
        groups = [group for group in read_groups(net) if self.old_behaviour in group.shares and len(group.wallboxes)]
        if not groups:
            return net
        changed = copy.copy(net)
        changed["load"] = net.load.copy()
        for group in groups:
            half = group.shares[self.old_behaviour] / 2
            new_share = min(group.shares.get(self.new_behaviour, 0) + half, 1)
            shares = group.shares | {self.old_behaviour: half, self.new_behaviour: new_share}
            update_wallboxes(changed, group.row, behaviour=shares)
        return changed


OTHER_DRIVERS = {
    "more responsive": DriverChange(shift_cost_factor=1 / 3, old_behaviour="immediate", new_behaviour="cheapest"),
    "less responsive": DriverChange(shift_cost_factor=3, old_behaviour="cheapest", new_behaviour="immediate"),
}

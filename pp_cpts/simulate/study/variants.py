"""What a variant of a study may change."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.market.options import Options
from pp_cpts.model.elements.evcs import update_evcs
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.stations import NUMBER_COLUMNS, read_stations
from pp_cpts.model.road.demand import DEMAND_SETTINGS, update_demand
from pp_cpts.model.road.drivers import CHOICE_SETTINGS
from pp_cpts.model.road.links import Road
from pp_cpts.model.wallboxes.create import SETTINGS, update_wallboxes
from pp_cpts.model.wallboxes.groups import read_groups

Variant = Mapping[str, Any]

MAX_VARIANTS = 100_000
OPTIONS = [field.name for field in dataclasses.fields(Options)]
DEMAND_KEYS = [*DEMAND_SETTINGS, *CHOICE_SETTINGS, "ev_share"]
VARIANT_KEYS = ["name", *OPTIONS, *DEMAND_KEYS, "stations", "wallboxes"]


class _ElementChanges(NamedTuple):
    """A key of a variant under which it changes elements of the net by their names."""

    key: str
    noun: str
    settings: list[str]
    example: str

    def check(self, variant: Variant, number: int, names: list[str]) -> None:
        changes = variant.get(self.key, {})
        if not isinstance(changes, Mapping) or not all(isinstance(settings, Mapping) for settings in changes.values()):
            raise InputError(f"Variant {number}: {self.key} must look like {self.example}.")
        for name, settings in changes.items():
            checks.choice(checks.label(name), f"Variant {number}: a {self.noun}", names)
            for setting in settings:
                checks.choice(setting, f"Variant {number}: a column of {name!r}", self.settings)


_STATION_KEYS = ["bus", "road_node", "operator", "in_service", "arrivals", *NUMBER_COLUMNS]
_STATIONS = _ElementChanges("stations", "station", _STATION_KEYS, "{'n7': {'road_node': 8}}")
_WALLBOXES = _ElementChanges(
    "wallboxes", "group of wallboxes", [*SETTINGS, "buses"], "{'homes': {'behaviour': 'spread'}}"
)


def combinations(values_by_name: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Make a variant of each combination of the values."""
    for name, values in values_by_name.items():
        if isinstance(values, (str, Mapping, pd.DataFrame)) or not hasattr(values, "__len__"):
            raise InputError(f"The variants' {name!r} must be a list of the values to try.")
    product = itertools.islice(itertools.product(*values_by_name.values()), MAX_VARIANTS + 1)
    return [dict(zip(values_by_name, values)) for values in product]


def listed_variants(variants: Any, net: Net) -> list[dict[str, Any]]:
    """Turn a user's list of variants, or dict of values to combine, into a list, and check every name in it."""
    stations = list(read_stations(net, in_service_only=False).names)
    groups = [group.name for group in read_groups(net)]
    variants = combinations(variants) if isinstance(variants, Mapping) else variants
    listed = list(itertools.islice(variants, MAX_VARIANTS + 1)) if hasattr(variants, "__iter__") else []
    if not 0 < len(listed) <= MAX_VARIANTS or not all(isinstance(variant, Mapping) for variant in listed):
        raise InputError(f"variants must be a list of 1 to {MAX_VARIANTS:,} dicts, or a dict of lists.")
    for number, variant in enumerate(listed):
        for name in variant:
            checks.choice(name, f"Variant {number}: a setting", VARIANT_KEYS)
        _STATIONS.check(variant, number, stations)
        _WALLBOXES.check(variant, number, groups)
    return [dict(variant) for variant in listed]


def apply_variant(net: Net, road: Road | None, variant: Variant) -> None:
    """Make a variant's changes to the net and the road, in place."""
    for station, columns in variant.get("stations", {}).items():
        update_evcs(net, checks.label(station), **columns)
    for group, settings in variant.get("wallboxes", {}).items():
        update_wallboxes(net, checks.label(group), **settings)
    demand_changes = {name: variant[name] for name in DEMAND_KEYS if name in variant}
    if demand_changes:
        update_demand(road, **demand_changes)

"""What a variant of a study may change."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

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
_STATION_KEYS = ["bus", "road_node", "operator", "in_service", "arrivals", *NUMBER_COLUMNS]


def combinations(values_by_name: Mapping[str, Any]) -> list[dict[str, Any]]:
    for name, values in values_by_name.items():
        if isinstance(values, (str, Mapping, pd.DataFrame)) or not hasattr(values, "__len__"):
            raise InputError(f"The variants' {name!r} must be a list of the values to try.")
    product = itertools.islice(itertools.product(*values_by_name.values()), MAX_VARIANTS + 1)
    return [dict(zip(values_by_name, values)) for values in product]


def listed_variants(variants: Any, net: Net) -> list[dict[str, Any]]:
    stations, groups = list(read_stations(net, in_service_only=False).names), [own.name for own in read_groups(net)]
    variants = combinations(variants) if isinstance(variants, Mapping) else variants
    listed = list(itertools.islice(variants, MAX_VARIANTS + 1)) if hasattr(variants, "__iter__") else []
    if not 0 < len(listed) <= MAX_VARIANTS or not all(isinstance(variant, Mapping) for variant in listed):
        raise InputError(f"variants must be a list of 1 to {MAX_VARIANTS:,} dicts, or a dict of lists.")
    for number, variant in enumerate(listed):
        for name in variant:
            checks.choice(name, f"Variant {number}: a setting", VARIANT_KEYS)
        for key, names, settings, example in (
            ("stations", stations, _STATION_KEYS, "{'n7': {'road_node': 8}}"),
            ("wallboxes", groups, [*SETTINGS, "buses"], "{'homes': {'behaviour': 'spread'}}"),
        ):
            changes = variant.get(key, {})
            if not isinstance(changes, Mapping) or not all(isinstance(own, Mapping) for own in changes.values()):
                raise InputError(f"Variant {number}: {key} must look like {example}.")
            what = "station" if key == "stations" else "group of wallboxes"
            for element, own in changes.items():
                checks.choice(checks.label(element), f"Variant {number}: a {what}", names)
                for name in own:
                    checks.choice(name, f"Variant {number}: a column of {element!r}", settings)
    return [dict(variant) for variant in listed]


def apply_variant(net: Net, road: Road | None, variant: Variant) -> None:
    """Its changes to the net and the road, in place."""
    for station, columns in variant.get("stations", {}).items():
        update_evcs(net, checks.label(station), **columns)
    for group, settings in variant.get("wallboxes", {}).items():
        update_wallboxes(net, checks.label(group), **settings)
    if changes := {name: variant[name] for name in DEMAND_KEYS if name in variant}:
        update_demand(road, **changes)

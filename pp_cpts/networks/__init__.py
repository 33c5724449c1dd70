"""Bundled cases. Each function returns a new (net, road)."""

from pp_cpts.networks.bundled import nguyen_dupuis_case18
from pp_cpts.networks.city import synthetic_city
from pp_cpts.networks.oberrhein import oberrhein_day, oberrhein_year

__all__ = ["nguyen_dupuis_case18", "oberrhein_day", "oberrhein_year", "synthetic_city"]

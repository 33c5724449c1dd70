"""Plots in matplotlib. Each draws on `ax`, or on new axes, and returns them.

A plot takes any result that has what it draws. A comparison stands for its run without a remedy.
"""

from pp_cpts.report.charts import loads, prices, tariffs, voltages
from pp_cpts.report.history import convergence, mean_prices, payoffs, profits
from pp_cpts.report.maps import grid_loading, road_flows, system
from pp_cpts.report.remedies import remedy_costs, remedy_map
from pp_cpts.report.sheets import tariff_sheet

__all__ = [
    "convergence",
    "grid_loading",
    "loads",
    "mean_prices",
    "payoffs",
    "prices",
    "profits",
    "remedy_costs",
    "remedy_map",
    "road_flows",
    "system",
    "tariff_sheet",
    "tariffs",
    "voltages",
]

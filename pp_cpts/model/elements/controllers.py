"""Taking over the time series of pandapower's ConstControl."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import ATTRIBUTES, has_profile, set_profiles


def set_controller_profiles(net: Net, time_steps: Iterable[Any], *, scenario: str | None = None) -> None:
    """Turn the time series of the net's `ConstControl`s into profiles, with one period for each time step.

    The controllers stay, so `pandapower.timeseries.run_timeseries` still works. `time_steps` are labels of their
    data sources' rows; if those are timestamps, the profiles carry them.
    """
    check_net(net)
    steps = _read_steps(time_steps)
    controllers = series_controllers(net)
    if not controllers:
        raise InputError("The net has no ConstControl with a data source in service. Use set_profile instead.")
    columns: dict[tuple[str, str], dict[int, Floats]] = {}  # by element and attribute, then by row
    faults = Faults()
    for controller_row, controller in controllers.items():
        with faults.gather():
            series_by_row = _read_series(net, controller, steps, f"net.controller, row {controller_row}")
            # As in pandapower, a later controller overwrites an earlier one.
            columns.setdefault((controller.element, controller.variable), {}).update(series_by_row)
    faults.raise_any()
    index = pd.RangeIndex(len(steps)) if checks.is_number(steps[0]) else pd.Index(steps)
    tables = {key: pd.DataFrame(series_by_row, index) for key, series_by_row in columns.items() if series_by_row}
    set_profiles(net, tables, scenario)


def series_controllers(net: Net) -> dict[int, Any]:
    """Find the `ConstControl`s in service that have a data source, in the order in which pandapower runs them."""
    if "controller" not in net:
        return {}
    in_service = net.controller[checks.flags(net.controller, "in_service", True)]
    rows = [
        (index, row)
        for index, row in in_service.iterrows()
        if isinstance(row["object"], ConstControl) and row["object"].data_source is not None
    ]
    rows.sort(key=lambda entry: _level_and_order(entry[1]))
    return {index: row["object"] for index, row in rows}


def _level_and_order(controller_row: pd.Series) -> tuple[float, float]:
    # A controller may run on several levels, and its last run decides.
    return np.max(controller_row.get("level", 0)), np.max(controller_row.get("order", 0))


def unused_series(net: Net) -> list[int]:
    """Find the rows of `net.controller` whose time series have not become profiles, so that runs ignore them."""
    return [
        row
        for row, controller in series_controllers(net).items()
        if not _can_be_a_profile(controller)
        or checks.is_mask(controller.element_index)
        or not has_profile(net, controller.element, controller.variable, _controlled_rows(controller))
    ]


def _read_steps(time_steps: Any) -> list[Any]:
    is_collection = isinstance(time_steps, Iterable) and not isinstance(time_steps, str)
    steps = list(time_steps) if is_collection else []
    if not steps:
        raise InputError(f"time_steps is {checks.shown(time_steps)}. Give the steps, such as range(24).")
    checks.refuse_mask(steps, "time_steps", "data_source.df")
    return steps


def _can_be_a_profile(controller: Any) -> bool:
    return controller.variable in ATTRIBUTES.get(controller.element, ())


def _controlled_rows(controller: Any) -> list[int]:
    return np.atleast_1d(controller.element_index).tolist()


def _read_series(net: Net, controller: Any, steps: list[Any], where: str) -> dict[int, Floats]:
    """Return a controller's value at each step, for each row that it sets and that may have a profile."""
    if not _can_be_a_profile(controller):
        raise InputError(
            f"{where} sets {controller.element}.{controller.variable}, which cannot vary by period. "
            "Set it out of service."
        )
    checks.refuse_mask(controller.element_index, f"{where}: element_index", f"net.{controller.element}")
    values = np.array([_values_at_step(controller, step, where) for step in steps])  # step x row
    series_by_row = dict(zip(_controlled_rows(controller), values.T))
    if controller.element != "load":
        return series_by_row
    charging = [load for load in charging_loads(net) if load in series_by_row]
    if charging:
        warn(f"{where} also sets the charging loads {checks.listed(charging)}, which the drivers decide.")
    return {load: series for load, series in series_by_row.items() if load not in charging}


def _values_at_step(controller: Any, step: Any, where: str) -> Floats:
    try:
        values = controller.data_source.get_time_step_value(step, controller.profile_name, controller.scale_factor)
        return np.broadcast_to(np.asarray(values, float), len(_controlled_rows(controller)))
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{where}: its data source has no number for each element at the step {checks.shown(step)} "
            f"({error!r}). Check time_steps and the controller's profile_name."
        ) from error

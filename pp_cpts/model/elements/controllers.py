"""Taking over the time series of pandapower's ConstControl."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from pp_cpts.core import checks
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
    if isinstance(time_steps, str) or not isinstance(time_steps, Iterable) or not len(steps := list(time_steps)):
        raise InputError(f"time_steps is {checks.shown(time_steps)}. Give the steps, such as range(24).")
    controllers = series_controllers(net)
    if not controllers:
        raise InputError("The net has no ConstControl with a data source in service. Use set_profile instead.")
    index = pd.RangeIndex(len(steps)) if checks.is_number(steps[0]) else pd.Index(steps)
    columns: dict[tuple[str, str], dict[int, Any]] = {}
    faults = Faults()
    for row, controller in controllers.items():
        element, variable, where = controller.element, controller.variable, f"net.controller, row {row}"
        if variable not in ATTRIBUTES.get(element, ()):
            faults.add(f"{where} sets {element}.{variable}, which cannot vary by period. Set it out of service.")
            continue
        with faults.gather():
            by_row = dict(zip(_rows(controller), _values(controller, steps, where).T))
            if element == "load" and (charging := [load for load in charging_loads(net) if load in by_row]):
                warn(f"{where} also sets the charging loads {checks.listed(charging)}, which the drivers decide.")
                by_row = {load: values for load, values in by_row.items() if load not in charging}
            columns.setdefault((element, variable), {}).update(by_row)
    faults.raise_any()
    set_profiles(net, {key: pd.DataFrame(by_row, index) for key, by_row in columns.items() if by_row}, scenario)


def series_controllers(net: Net) -> dict[int, Any]:
    """Those with a data source, in the order in which pandapower lets them write."""
    if "controller" not in net:
        return {}
    table = net.controller[checks.flags(net.controller, "in_service", True)]
    found = [
        (np.max(row.get("level", 0)), np.max(row.get("order", 0)), index, row["object"])
        for index, row in table.iterrows()
        if isinstance(row["object"], ConstControl) and row["object"].data_source is not None
    ]
    return {index: controller for *_, index, controller in sorted(found, key=lambda entry: entry[:2])}


def unused_series(net: Net) -> list[int]:
    """The controllers whose columns have no profile."""
    return [
        row
        for row, controller in series_controllers(net).items()
        if controller.variable not in ATTRIBUTES.get(controller.element, ())
        or not has_profile(net, controller.element, controller.variable, _rows(controller))
    ]


def _rows(controller: Any) -> list[int]:
    return np.atleast_1d(controller.element_index).tolist()


def _values(controller: Any, steps: list[Any], where: str) -> np.ndarray:
    """Step x element."""
    rows = []
    for step in steps:
        try:
            values = controller.data_source.get_time_step_value(step, controller.profile_name, controller.scale_factor)
            rows.append(np.broadcast_to(np.asarray(values, float), len(_rows(controller))))
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(
                f"{where}: its data source has no number for each element at the step {checks.shown(step)} "
                f"({error!r}). Check time_steps and the controller's profile_name."
            ) from error
    return np.array(rows)

"""Running one variant into a row of the sweep's table."""

from __future__ import annotations

import pickle
from typing import Any

from pp_cpts.core.errors import CptsError, collecting_warnings
from pp_cpts.market.options import Options
from pp_cpts.simulate.pricing.solve import solve_pricing
from pp_cpts.simulate.results.rows import result_row
from pp_cpts.simulate.variants import OPTIONS, Variant, apply_variant

Row = dict[str, Any]


def run_variant(study: bytes, task: Variant) -> Row:
    try:
        net, road = pickle.loads(study)
        with collecting_warnings() as notes:
            apply_variant(net, road, task)
            result = solve_pricing(
                net, road, Options(**{name: task[name] for name in OPTIONS if name in task}), interruptible=False
            )
    except Exception as error:  # one variant's failure must not end the others
        return failure(error)
    return result_row(result) | {
        "messages": "\n".join(dict.fromkeys([*result.messages, *notes])),
        "error": "",
        "status": str(result.status),
    }


def failure(error: BaseException) -> Row:
    text = str(error) if isinstance(error, CptsError) else f"{type(error).__name__}: {error}"
    return {"grid_holds": False, "converged": False, "messages": "", "error": text, "status": "failed"}

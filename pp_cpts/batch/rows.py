"""Running one variant into a row of the sweep's table."""

from __future__ import annotations

import pickle

from pp_cpts.batch.items import Row
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.market.options import Options
from pp_cpts.simulate.pricing.solve import solve_pricing
from pp_cpts.simulate.results.rows import result_row
from pp_cpts.simulate.study.variants import OPTIONS, Variant, apply_variant


def run_variant(study: bytes, variant: Variant) -> Row:
    """Solve one variant. The net and the road come pickled, which gives each variant its own copy to change."""
    net, road = pickle.loads(study)
    options = Options(**{name: variant[name] for name in OPTIONS if name in variant})
    with collecting_warnings() as notes:
        apply_variant(net, road, variant)
        result = solve_pricing(net, road, options, interruptible=False)
    messages = dict.fromkeys([*result.messages, *notes])
    return result_row(result) | {"messages": "\n".join(messages), "error": "", "status": str(result.status)}


def failed_row(error: str) -> Row:
    return {"grid_holds": False, "converged": False, "messages": "", "error": error, "status": "failed"}

"""A year of quarter hours under records of the Utility Rate Database, beside NREL's PySAM."""

import argparse
import json
from functools import partial
from pathlib import Path

import pp_cpts
from benchmarks.measure import show, timed
from tests.model.tariffs.test_urdb import draw_kw, pysam_bill

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, nargs="+")
    rows, load_kw = {}, draw_kw(0)
    for path in parser.parse_args().records:
        document = json.loads(path.read_text())
        ours_s, ours = timed(partial(pp_cpts.read_urdb(path).bill, load_kw / 1000), 9)
        theirs_s, theirs = timed(partial(pysam_bill, document.get("items", [document])[0], load_kw), 9)
        difference = abs(ours["total"].sum() / theirs.sum() - 1)
        rows[path.stem] = {"pp_cpts ms": 1000 * ours_s, "PySAM ms": 1000 * theirs_s, "difference": difference}
    show("One bill", rows)

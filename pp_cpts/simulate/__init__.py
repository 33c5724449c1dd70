"""One study in, one run out.

    net, road --study/--> Study --pricing/, timeseries/, opf.py--> Run --> results/, replay/

A `Run` (`run.py`) keeps the stations' charging and the grid's `Flows` (`flows.py`). Its money is in `ledger.py`, and
its totals are in `figures.py`.
"""

"""Many days at one tariff.

`solve.py` has the steps in their order: the operators' game on each day (`games.py`), then the grid in blocks
(`grid.py`), and the audit of a few days (`audit.py`). `tables.py` makes the public result of the run.
"""

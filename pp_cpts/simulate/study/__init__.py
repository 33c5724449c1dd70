"""A study: the net, the road and the tariff, read and checked once.

`reading.py` turns a user's arguments into a `Study` of `study.py`. That has its grid over the whole horizon in
`grid.py`, and each day's traffic in `traffic.py`. `variants.py` says what a variant may change.
"""

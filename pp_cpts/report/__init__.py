"""Plots in matplotlib, and the report as one HTML page.

A page (`day.py`, `timeseries.py`, `dispatch.py`, `decision.py`) is a list of sections. Those in `sections/` take a
`Run`, and serve every page. `plot.py` lists the plots.

Both draw their maps from the same `layers.py` and `marks.py`: a page through `atlas.py` and `map.js`, and a plot
through `maps.py`.
"""

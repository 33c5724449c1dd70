"""What happens at the stations over a horizon, whether their vehicles come from a road or are declared.

`charging.py` holds the outcome, and `day.py` the terms of one day. `peaks.py` ties the days together under demand
charges. `declared.py` works out the stations that need no game.
"""

"""Replaying a run with vehicles that come one by one, to find how often its grid breaks a limit.

A run knows only mean loads. A replay is a Monte Carlo simulation around them, with prices, dispatch and taps held:

1. `sampler.py` draws the horizon many times over, in windows of some minutes. At each station, vehicles arrive at
   random, queue, charge, and pass the site's battery and limit. Wallboxes get other users.
2. `replay.py` solves the power flow of every window, batch by batch, until the risk is known well enough.
3. `statistics.py` turns the broken limits into probabilities and hours, with confidence intervals.

`assess.py` is the user's entry.
"""

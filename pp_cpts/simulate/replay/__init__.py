"""Replaying a run with vehicles that come one by one, to find how often its grid breaks a limit.

A run knows only mean loads. A replay is a Monte Carlo simulation around them, with prices, dispatch and taps held:

1. `sampler.py` draws the horizon many times over, in windows of some minutes. Each such draw is a *pass*; the public
   names call it a run. At each station, vehicles arrive at random, queue, charge, and meet the site's battery and
   limit. The wallboxes' sessions are drawn afresh. Curtailed energy is lost: it lengthens no stay.
2. `replay.py` solves the power flow of every window, batch by batch, until the risk is known well enough.
3. `statistics.py` turns the broken limits into probabilities and hours, with confidence intervals.

`assess.py` is the user's entry.
"""

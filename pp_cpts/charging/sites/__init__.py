"""What stands behind a station's meter, and how it answers a tariff.

A site is a station seen from its grid connection. Its load is what the drivers charge, and its draw is what the meter
sees. The two differ where it has a battery or PV.

- `plain`: the questions that the game asks of sites, answered for those whose draw is their load.
- `equipped`: the same for sites with a battery, PV, a limit on the draw or a demand charge.
- `programme`: the quadratic programme by which such a site is run at least cost.
- `interior`: the interior-point method that solves it.
- `replay`: how a site serves a load that differs from the planned one.
"""

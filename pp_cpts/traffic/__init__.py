"""The drivers: Wardrop's user equilibrium over routes, stations and periods, and how its loads follow the prices.

At that equilibrium, no trip can lower its cost by another choice. Each subpackage builds on the one before:

- `reading` validates the road, its trips and the stations, and freezes them as `TrafficInputs`.
- `assignment` puts given trips onto routes, and differentiates the flows. It knows nothing of prices.
- `choice` holds the two driver models. They turn prices into trips and costs for the assignment.

`run` is the user's entry, `result` turns an equilibrium into tables, and `calibration` fits drivers to observations.

Costs are in minutes, into which money is converted by the value of time. `vph` is vehicles per hour, `ev` an electric
vehicle that needs a charge, and `gv` a gasoline vehicle. A pair is an origin and a destination. Numbers in brackets,
such as (7) or (A4), are equations of Lu et al. (2024), "the paper".
"""

"""Path-based assignment: Wardrop's user equilibrium for given trips, and its derivatives.

The equilibrium minimises Beckmann's objective, the sum over all arcs of the integral of cost over flow. An arc is
anything that a route pays for. `problem` lays the arcs and trips out, and `curves` gives each arc's cost.

`solver` alternates two steps until the relative gap is small:

1. Column generation. `search` finds each trip's cheapest route, measures the gap, and adds new routes to `routes`.
2. The restricted master problem. `swaps` writes the routes held as directions in which flow can move, and `balance`
   minimises the objective along them, with the linear solver of `newton`.

Logit shares of stations take a step of their own, in `resplit`. It balances the stations' `queues` by Newton's
method on `banded` matrices, as the drivers of the package `choice` do.

`sensitivity` differentiates an equilibrium, along the swaps that `ties` completes. `compile_balance` only saves time
in a first run.
"""

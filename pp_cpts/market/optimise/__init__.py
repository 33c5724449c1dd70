"""The search for the tariffs of the distribution system operator (DSO).

The market is a Stackelberg game. The DSO leads, and sets a tariff for each period and station. The charging network
operators follow, and their prices form a Nash equilibrium. The drivers answer those prices in Wardrop's user
equilibrium. So the DSO has a bilevel problem: to learn what one tariff is worth, both equilibria must be solved, and
then the power flow of the load that results. `MarketModel` does that, and gives a `Point`. A point's *merit* is the
DSO's objective less penalties for broken grid limits, and it is what the search maximises.

Merit has many local optima, and the true model is dear and may have kinks. So the search runs on *surrogates*, in
which the road's costs are fixed and the drivers and batteries are smoothed. It ends on the true model.

`search.optimise` and then `methods.optimal_answer` make up the default method:

1. Multi-start (`search`): local searches on the smoothest surrogate, from the flat tariff and from a surveyed one.
2. Basin hopping (`search`): jumps from the best optimum towards another, for as long as that pays.
3. Continuation (`search`, `methods`): the best optimum is carried to each sharper surrogate, and to the true model.
4. Verification (`methods`): a search for regret tests that the operators' prices are an equilibrium.

Those steps are built from:

- `trust_region`: the local search, with the DSO's convex step of `market.dso` as its subproblem.
- `starts`: the tariffs at which steps 1 and 2 begin. `knapsack` fits them under the cap on the mean tariff.
- `kinks`: two further steps for drivers whose load has kinks, as the paper's does.

Two modules reach a tariff in other ways:

- `dlmp` sets tariffs equal to the grid's marginal costs, which is a fixed point and no optimum.
- `aem` is the published algorithm, approximation by elasticity matrix (AEM), to compare with.

Equation numbers are those of the paper that docs/model.md cites. Every search reports to a `Progress`, which holds
the answer to return if time runs out.
"""

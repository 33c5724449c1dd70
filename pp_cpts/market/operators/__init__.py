"""The game among the charging network operators (the paper's CNOs), who follow the DSO's tariff with their prices.

Each operator sets the prices of its stations to maximise its profit, knowing that the drivers answer all prices in
Wardrop's user equilibrium. Prices from which no operator gains by deviating are a Nash equilibrium. `game` defines
that game. The other modules find an equilibrium, or test one.

Finding prices at which no *small* change pays:

- `tangent` linearises the operators' first-order conditions, and `newton` solves them by Newton's method.
- `warm` answers one tariff after another, each from the last. `small_steps` takes the steps too small for a solve.

Testing whether a *large* change pays:

- `regret` finds each operator's best response, and the gain from it.
- `deviations` is the global search behind that. `ascent` is its local one, and `genetic` the paper's baseline.
- `play` lets the operators take turns with best responses, until they rest or cycle.

An operator is a *player* here. In the cooperative game, all operators are one player.
"""

"""The distribution system operator (DSO), which leads the Stackelberg game by setting the tariffs.

- `objective` says what it maximises, and `tariffs` which tariffs it may set.
- `supply` says what a charging load costs it, by the AC power flow, with a penalty on broken limits.
- `step` joins the three as `Dso`. That gives a solved market its merit, and finds a better tariff by a convex
  programme, the paper's (32)-(34).
- `forecast` holds what goes into that programme and what comes out, and `curvature` writes its quadratic term.

Nothing here solves the operators' game. `market.optimise` alternates between that and the DSO's step.
"""

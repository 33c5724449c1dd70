"""How drivers choose where and when to charge: two models that answer prices with an equilibrium.

`drivers` picks the model that a study asks for, and `equilibrium` holds what both have in common.

- The paper's drivers are in `cheapest`. Each takes a station, and their number follows the demand `curve`.
  `elasticity` differentiates their loads.
- Drivers with a `ChargingChoice` are in `coupled`. They follow a nested logit and may charge elsewhere. Their choice
  takes turns with the assignment of their `legs`. `feedback` differentiates their loads, and `planned` steers them as a
  planner would.

`fixed_road` holds logit drivers at fixed link times. It is one half of `coupled`, and the cheap surrogate of both
models in the market's search. It takes the nested logit from `split`, the sums over stations from `logit`, and the
derivatives from `slopes`. `recent` caches those.

`doubts` words the warnings about an equilibrium, and `precompile` shortens a first run.
"""

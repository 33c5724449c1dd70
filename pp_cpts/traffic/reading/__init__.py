"""From a road with its demand to frozen arrays.

`inputs` validates them and builds `TrafficInputs`. It asks `memory` whether the study fits the machine, and `paths`
whether every trip has a route. The assignment grows its shortest-path trees with `paths` too.
"""

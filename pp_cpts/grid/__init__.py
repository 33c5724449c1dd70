"""The grid: from a pandapower net to the branch-flow model (12)-(19) and back."""

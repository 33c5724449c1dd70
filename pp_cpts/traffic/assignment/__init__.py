"""The user equilibrium over routes, and its derivatives."""

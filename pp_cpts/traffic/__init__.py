"""The drivers: multi-period user equilibrium (A2)-(A7) and its elasticities."""

"""The market: operators, the DSO and the methods that find their equilibrium."""

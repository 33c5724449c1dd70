"""Checking an answer: whether its prices are an equilibrium, and how much welfare a planner could add."""

"""The operators' game: its equilibrium, best responses, regret and cycles."""

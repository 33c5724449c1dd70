"""The DSO: its objective, its tariffs, its supply, and its climb to better tariffs."""

"""The DSO: its objective, its tariffs, its supply, and its step to better tariffs."""

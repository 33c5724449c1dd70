"""The road graph: its attributes, its demand and their validation."""

"""Reinforcement: which lines and transformers to replace or double, and what that costs."""

"""Reinforcement: which lines and transformers to replace or add to, and what that costs."""

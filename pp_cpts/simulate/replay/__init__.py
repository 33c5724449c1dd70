"""Vehicles that come one by one, and how likely they are to break a limit."""

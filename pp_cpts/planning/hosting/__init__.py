"""Hosting capacity: how much more load fits at a bus before a limit of the grid breaks."""

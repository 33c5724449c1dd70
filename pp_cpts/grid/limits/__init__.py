"""What pandapower makes of a dispatch, and which limits it breaks."""

"""Files: tables, study and result folders, and roads from other sources."""

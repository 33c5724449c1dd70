"""The comparison of remedies: each is sized for the same overload, replayed, and costed by party."""

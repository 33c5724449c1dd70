"""Many variants of one study, as one table."""

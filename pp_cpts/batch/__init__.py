"""Many variants of a study, as rows of one table."""

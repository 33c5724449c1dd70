"""The pricing game of one day, from a study to an audited result."""

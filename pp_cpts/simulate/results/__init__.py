"""The public results, which are views of a run."""

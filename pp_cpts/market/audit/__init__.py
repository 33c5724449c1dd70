"""The checks of an outcome, and the result that tells of them."""

"""Many days in a row, such as a year."""

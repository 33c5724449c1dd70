"""Roads and trips in other programs' formats."""

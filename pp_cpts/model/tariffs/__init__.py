"""Price sheets as utilities publish them, and their bills."""

"""Text, cells and sheets, as people and spreadsheets save them."""

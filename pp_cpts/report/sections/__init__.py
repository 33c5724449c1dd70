"""The sections that pages share. Each takes a `Run`, and gives its cards, charts, tables and marks on the map."""

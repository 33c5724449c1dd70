"""One study in, one run out: a day, many days, the replay and the ledger."""

"""The optimal power flow: relaxed, linearised and exact."""

"""Groups of wallboxes on a net, and their logs of sessions."""

"""Cars that charge while parked: at home, at work and in depots."""

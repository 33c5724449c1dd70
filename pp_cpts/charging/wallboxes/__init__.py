"""When parked cars charge, and what they pay."""

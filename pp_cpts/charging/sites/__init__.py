"""What stands behind a station's meter, and how it answers a tariff."""

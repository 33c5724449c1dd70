"""From a road with its demand to frozen arrays."""

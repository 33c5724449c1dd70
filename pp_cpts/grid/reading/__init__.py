"""From a pandapower net to frozen arrays."""

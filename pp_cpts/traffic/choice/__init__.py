"""How drivers choose where and when to charge."""

"""Questions about given prices and finished results."""

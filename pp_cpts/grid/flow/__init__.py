"""The AC power flow: by a quick fixed-point iteration, and by Newton's method where that fails."""

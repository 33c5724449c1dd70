"""Study and result folders."""

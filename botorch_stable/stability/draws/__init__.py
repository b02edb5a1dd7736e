"""Joint posterior draws around one point, and the offsets to make them at."""

"""Where a point may lie, and maximising over those places."""

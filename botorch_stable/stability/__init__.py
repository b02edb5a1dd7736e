"""Whether a point holds: criteria, requirements, scores and ``assess``."""

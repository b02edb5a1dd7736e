"""Random drift, where a share of offsets must pass: the fast score and the careful verdict."""

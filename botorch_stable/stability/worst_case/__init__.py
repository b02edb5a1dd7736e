"""A hard radius, where every offset must pass: the fast score and the careful verdict."""

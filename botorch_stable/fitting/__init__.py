"""Which model fits: the default model and its candidates."""

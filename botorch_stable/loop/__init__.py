"""How a run is kept: the optimizer, its history, evaluation and failures."""

"""What the fork server of ``fresh.py`` imports: the slow dependencies, and nothing of ours."""

import gc
import importlib

gc.disable()
for name in ("botorch.acquisition", "botorch.fit", "botorch.optim", "distributed", "pandas"):
    importlib.import_module(name)
gc.freeze()
gc.set_threshold(100_000)
gc.enable()

"""The one reader of fitted models. Nothing outside this package looks inside a model.

It works on a float64 copy, so the user's model keeps its mode, dtype and caches. Readings are
remembered for as long as the model is unchanged, so callers ask again rather than keep one.
"""

from botorch_stable.data.columns import Selection
from botorch_stable.gp.reader.reading import Reading, extends, read

__all__ = ["Reading", "Selection", "extends", "read"]

"""The posterior of a model's derivatives, in closed form."""

from botorch_stable.gp.derivatives.model import DerivativeGP

__all__ = ["DerivativeGP"]

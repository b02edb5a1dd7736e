"""The quantity being maximised."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from torch import Tensor, nn

from botorch_stable.gp.reader import Selection, read


def check_direction(maximize: object) -> None:
    """Refuse a word such as "min", which would count as true."""
    if maximize not in (True, False):
        raise TypeError(f"maximize must be True or False, but is {maximize!r}.")


def selecting(index: int, outputs: int) -> PosteriorTransform | None:
    """Return the transform that picks one of the outputs, if there are several."""
    if outputs == 1:
        return None
    return ScalarizedPosteriorTransform((torch.arange(outputs) == index).double())


@dataclass(frozen=True)
class Objective:
    """``sign * (weight * output + offset)``, where the bracket is what the user calls the value.

    A transform with one non-zero weight selects that output, and a spec then applies to the output
    itself, unscaled. With several, the output is their weighted sum.
    """

    selection: Selection
    weight: float
    offset: float
    sign: int

    @staticmethod
    def of(model: nn.Module, transform: PosteriorTransform | None, maximize: bool) -> Objective:
        """Interpret BoTorch's arguments."""
        check_direction(maximize)
        sign = 1 if maximize else -1
        if transform is None:
            return Objective(None, 1.0, 0.0, sign)
        if type(transform) is not ScalarizedPosteriorTransform:
            raise UnsupportedError(
                f"{type(transform).__name__} may not be linear, so the objective may not be "
                "Gaussian. Use ScalarizedPosteriorTransform, or model the objective directly."
            )
        weights, outputs = torch.as_tensor(transform.weights).tolist(), read(model).num_outputs
        used = [index for index, weight in enumerate(weights) if weight]
        if len(weights) != outputs or not used:
            raise ValueError(
                f"posterior_transform has weights {weights}, but needs one for each of the "
                f"model's {outputs} outputs, not all zero."
            )
        if len(used) == 1:
            return Objective(used[0], weights[used[0]], float(transform.offset), sign)
        return Objective(tuple(weights), 1.0, float(transform.offset), sign)

    def __call__(self, output: Tensor) -> Tensor:
        """Map values of the output to values of the objective, as maximised."""
        return self.sign * self.weight * output + self.sign * self.offset

    def of_outputs(self, samples: Tensor) -> Tensor:
        """Map ``... x m`` values of all the outputs to the objective, as maximised."""
        if isinstance(self.selection, tuple):
            return self(samples @ samples.new_tensor(self.selection))
        return self(samples[..., self.selection or 0])

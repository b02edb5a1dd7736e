"""Tell the user that an output moves with the order of the runs."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_stable.gp.output import Output
from botorch_stable.stability.requirement import Caveat, Requirement
from botorch_stable.stability.score import Certain


class TrendRequirement(Requirement):
    """It always holds, as the fit has removed the trend. It is there for its caveat."""

    is_safeguard = True

    def __init__(self, output: Output, dtype: torch.dtype) -> None:
        super().__init__(Certain(), dtype)
        self._output = output

    def caveats(self, x: Tensor) -> list[Caveat]:
        """Name the trend."""
        output, moved = self._output, "rose" if self._output.trend > 0 else "fell"
        text = (
            f"{output.subject} has a trend with run order: it {moved} by about "
            f"{abs(output.trend):.2g} a run, whatever the settings. The verdict is for its level "
            "at the last run: find the cause, or leave room for more."
        )
        return [Caveat(text, is_grave=True)]

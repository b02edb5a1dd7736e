"""A reaction with every kind of input, a limit on a second output, and a corner where it fails.

The inputs are a concentration over four decades, a temperature, one of three catalysts, and a
number of stages. The first catalyst has the highest yield, on a peak too sharp to hold. The third
improves towards the corner that fails. The answer is the second, with the four stages that the
limit on impurity allows.
"""

import torch
from torch import Tensor

from benchmarks.problems.problem import Problem, box
from benchmarks.problems.rough import raising
from botorch_stable import StabilitySpec

# For each catalyst: the top yield, then the centre and width in decades, and in kelvin.
_PEAKS = torch.tensor(
    [[90, -1.5, 0.8, 370, 10], [75, -2.8, 1.2, 350, 35], [65, -0.5, 1.5, 395, 50]],
    dtype=torch.float64,
)


def _outputs(X: Tensor) -> Tensor:
    concentration, temperature, catalyst, stages = X.unbind(-1)
    decade = concentration.log10()
    top, best_decade, decades, best_temperature, kelvins = _PEAKS[catalyst.long()].unbind(-1)
    distance = ((decade - best_decade) / decades) ** 2
    distance = distance + ((temperature - best_temperature) / kelvins) ** 2
    product = top * (-distance).exp() * (1 - 0.6 * 0.5**stages)
    impurity = 0.1 * stages + 0.004 * (temperature - 300) + 0.05 * (decade + 4)
    runs_away = (concentration > 0.05) & (temperature > 375)
    return torch.stack([product, impurity], -1).masked_fill(runs_away.unsqueeze(-1), torch.nan)


CATALYSIS = Problem(
    _outputs,
    box((1e-4, 1), (300, 400), (0, 2), (1, 6)),
    StabilitySpec(3, [0.1, 3, 0, 0], relative=[True, False, False, False]),
    budget=70,
    goal=70.69,
    optimum=72.19,
    observer=raising,
    options={
        "log_dims": [0],
        "cat_dims": {2: [0, 1, 2]},
        "discrete_dims": {3: range(1, 7)},
        "constraints": {1: (None, 0.7)},
    },
)

"""The problems of ``botorch_stable.test_functions``, with their budgets and goals."""

from dataclasses import replace

from benchmarks.problems.problem import Problem, box
from botorch_stable import StabilitySpec, test_functions


def _problem(f: test_functions.StableTestFunction, budget: int, goal: float) -> Problem:
    # BoTorch's public calls refuse points outside the bounds, where a region may reach.
    function, noise = f._evaluate_true, f.noise_std or 0.0
    return Problem(function, f.bounds, f.spec, budget, goal, f.stable_value, noise=noise)


SYNTHETIC = {
    "six_bumps": _problem(test_functions.SixBumps(), budget=50, goal=1.025),
    "six_bumps_noisy": _problem(test_functions.SixBumpsNoisy(), budget=60, goal=1.025),
    "sine_ramp": _problem(test_functions.SineRamp(), budget=30, goal=1.11),
    "three_hills": _problem(test_functions.ThreeHills(), budget=60, goal=0.475),
    "bertsimas": _problem(test_functions.Bertsimas(), budget=90, goal=-0.5),
    "decoy_5d": _problem(test_functions.Decoy5D(), budget=120, goal=1.14),
}
# Each goal is about one max_change below the stable optimum.
PHYSICAL = {
    "optical_coating": _problem(test_functions.OpticalCoating(), budget=70, goal=39.0),
    "batch_reactor": _problem(test_functions.BatchReactor(), budget=40, goal=29.0),
}
PROBLEMS = SYNTHETIC | PHYSICAL

_BUMPS = PROBLEMS["six_bumps"]
SIX_BUMPS_KELVIN = replace(
    _BUMPS,
    function=lambda X: 900 - _BUMPS.function((X - 300) / 400),
    bounds=box((300, 700)),
    spec=StabilitySpec(_BUMPS.spec.max_change, 400 * _BUMPS.spec.radius),
    goal=900 - _BUMPS.goal,
    optimum=900 - _BUMPS.optimum,
    maximize=False,
)

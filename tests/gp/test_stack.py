"""Several outputs in one call give what each gives alone."""

import pytest
import torch

from botorch_stable import StabilitySpec, VariationScore, fit_model
from botorch_stable.gp.reader import read
from botorch_stable.gp.stack import Stack, can_stack

X = 1 + 9 * torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(36, dtype=torch.float64)
a, b = X.T
# A plane, a kink, a power law, a wave with a blank, and a jump.
Y = torch.stack([a + b, (a - 5).abs() + b, a**3 / b**2, (a / 2).sin(), a + 50 * (b > 5)], -1)
Y[0, 3] = torch.nan
POINTS = X[:6].flip(-1).clone()


@pytest.fixture(scope="module")
def processes():
    spec = StabilitySpec(radius=0.05, limits=dict.fromkeys(range(5), (None, 8)))
    reading = read(fit_model(X, Y, spec, bounds=[[1, 1], [10, 10]]))
    return [reading.output(index).members[0] for index in range(5)]


def test_a_jump_is_not_stacked(processes):
    assert [*map(can_stack, processes)] == [True] * 4 + [False]


@pytest.mark.parametrize("sets", [1, 4])
def test_the_moments_and_their_gradients_are_each_outputs_own(processes, sets):
    smooth = processes[:4]
    assert len({type(process) for process in smooth}) > 1
    points = torch.stack([POINTS + 0.1 * i for i in range(sets)]).requires_grad_()
    ours = Stack(smooth).marginal(points)
    alone = [process.marginal(points[i % sets]) for i, process in enumerate(smooth)]
    for got, parts in zip(ours, zip(*alone, strict=True), strict=True):
        expected = torch.stack(parts)
        torch.testing.assert_close(got, expected, rtol=1e-5, atol=1e-7)
        slopes = [torch.autograd.grad(v.sum(), points, retain_graph=True) for v in (got, expected)]
        torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(Stack(smooth).mean(points.detach()), ours[0])


def test_a_coverage_scores_the_same_whether_or_not_its_outputs_are_stacked(monkeypatch):
    limits = {0: (None, 12), 1: (2, 9), 2: (None, 30)}
    spec = StabilitySpec(radius=0.3, shape="normal", coverage=0.95, limits=limits)
    score = VariationScore(fit_model(X, Y[:, :3], spec), spec)
    together = score.log_prob(X)
    monkeypatch.setattr("botorch_stable.stability.coverage.fast.can_stack", lambda _: False)
    assert together.min() < -5 < -0.1 < together.max()
    torch.testing.assert_close(together, score.log_prob(X), rtol=1e-4, atol=1e-6)

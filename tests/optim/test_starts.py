"""Where a search starts, and that it ends strictly inside its constraints."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim.initializers import sample_points_around_best

from botorch_stable import LogEISG, StabilitySpec, fit_model, qLogEISG, suggest
from botorch_stable.optim import audit
from botorch_stable.space.parsing import parse_space
from botorch_stable.space.polytope import strictly_inside
from tests.models import fitted, grid, two_peak_model, uniform, unit_bounds

SPEC, BOUNDS = StabilitySpec(0.2, 0.05), unit_bounds(2)
FIRST = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0], dtype=torch.float64))


def test_with_nothing_feasible_probes_cost_no_steps(seed=2):
    def f(X):
        return torch.stack([-(X - 0.3).square().sum(-1), (X - 0.85).norm(dim=-1)], -1)

    def steps(probes):
        X, goal = 0.5 * uniform(6, 2, seed=seed), {"constraints": {1: (None, 0.1)}}
        while f(X)[:, 1].min() > 0.1 and len(X) < 20:
            model = fit_model(X, f(X), SPEC, bounds=BOUNDS)
            x = suggest(
                model, SPEC, BOUNDS, posterior_transform=FIRST, probes=probes, seed=0, **goal
            )
            X = torch.cat([X, x])
        return len(X) - 6

    assert steps(probes=True) <= steps(probes=False) <= 7


@pytest.mark.parametrize(("q", "shape"), [(1, (3, 1, 2)), (2, (4, 2, 2)), (1, None)])
def test_nonlinear_constraints_with_any_starts(q, shape):
    X = uniform(12, 2)
    found = suggest(
        fitted(X, -(X - 0.6).square().sum(-1, keepdim=True)),
        SPEC,
        BOUNDS,
        q=q,
        nonlinear_inequality_constraints=[(lambda x: 0.5 - x.square().sum(), True)],
        batch_initial_conditions=shape and 0.3 * uniform(*shape),
        seed=0,
    )
    assert found.square().sum(-1).tolist() == pytest.approx([0.49] * q, abs=0.011)


@pytest.mark.parametrize("kind", [LogEISG, qLogEISG])
@pytest.mark.parametrize(("maximize", "best"), [(True, 1), (False, 0)])
def test_sampling_around_the_best_follows_the_objective(kind, maximize, best):
    model = fitted(grid(11), torch.cat([grid(11), -grid(11)], -1))
    acquisition = kind(model, SPEC, maximize=maximize, posterior_transform=FIRST)
    points = sample_points_around_best(acquisition, 16, 0.01, unit_bounds(1))
    assert (points - best).abs().max() < 0.1


@pytest.mark.parametrize("seed", range(10))
def test_rounding_errors_end_inside(seed):
    bounds = torch.tensor([[0, 0, 0], [100, 50, 9]], dtype=torch.float64)
    space = parse_space(
        bounds,
        discrete_dims={2: range(10)},
        inequality_constraints=[([0, 1, 2], [-1, -3, -1], -135)],
    )
    a = 100 * uniform(1, seed=seed).round(decimals=1).item()
    x = bounds.new_tensor([a, (130 + 2e-8 - a) / 3, 5])
    inside = strictly_inside(space, x)
    assert inside[0] + 3 * inside[1] <= 130 and inside[2] == 5 and (inside - x).abs().max() < 1e-7


def test_without_probes_the_score_is_not_audited(monkeypatch):
    verdicts = []
    monkeypatch.setattr(audit, "joint_probability", lambda *_, **__: verdicts.append(1) or 1.0)
    model, spec = two_peak_model(), StabilitySpec(0.2, 0.05)
    suggest(model, spec, unit_bounds(1), probes=False, seed=0)
    assert not verdicts
    suggest(model, spec, unit_bounds(1), seed=0)
    assert verdicts

import pytest
import torch
from botorch.optim import optimize_acqf

from botorch_stable import LogEISG, StabilitySpec, VariationScore, qLogEISG
from tests import brute_force
from tests.models import fitted, uniform, unit_bounds, wave_data, with_hyperparameters

pytestmark = pytest.mark.quick

X, Y = wave_data(2, 10, noise=0.1)
MODEL, SPEC = fitted(X, Y), StabilitySpec(0.4, 0.1)
CANDIDATES = uniform(200, 1, 2, seed=1)
PROMISING = CANDIDATES[LogEISG(MODEL, SPEC)(CANDIDATES).topk(12).indices]


def test_one_point_is_log_eisg_and_repeating_it_earns_nothing():
    acquisition, expected = qLogEISG(MODEL, SPEC), LogEISG(MODEL, SPEC)(PROMISING)
    for q in (1, 2):
        torch.testing.assert_close(
            acquisition(PROMISING.expand(-1, q, -1)), expected, atol=0.03, rtol=0
        )


def test_without_a_tolerance_it_is_the_expected_improvement_of_the_batch():
    batch, best = PROMISING[:3, 0], MODEL.posterior(X).mean.max()
    expected = (brute_force.joint_draws(MODEL, batch, 200_000).amax(-1) - best).relu().mean()
    assert qLogEISG(MODEL, StabilitySpec(1e9, 0.1))(batch).exp().item() == pytest.approx(
        expected.item(), rel=0.03
    )


def test_distant_points_match_a_simulation_of_the_definition():
    model, spec = with_hyperparameters(X, Y, 0.1, 0.01), StabilitySpec(0.35, 0.03)
    batch, count = torch.tensor([[0.05, 0.95], [0.5, 0.5], [0.95, 0.05]]).double(), 200_000
    score, y = VariationScore(model, spec), model.posterior(X).mean[:, 0]

    def best_stable(values, points, seed):
        return torch.where(
            uniform(count, len(points), seed=seed) < score(points), values, y.min()
        ).amax(-1)

    gain = best_stable(brute_force.joint_draws(model, batch, count), batch, 1) - best_stable(
        y, X, 2
    )
    assert qLogEISG(model, spec)(batch).exp().item() == pytest.approx(
        gain.relu().mean().item(), rel=0.04
    )


def test_pending_points_join_the_batch():
    batch = PROMISING[:3, 0]
    torch.testing.assert_close(
        qLogEISG(MODEL, SPEC, X_pending=batch[1:])(batch[:1]), qLogEISG(MODEL, SPEC)(batch)
    )


def test_a_joint_batch_is_spread_out():
    torch.manual_seed(0)
    batch, _ = optimize_acqf(qLogEISG(MODEL, SPEC), unit_bounds(2), 3, 2, 64, {"maxiter": 25})
    assert torch.pdist(batch).min() > 0.05

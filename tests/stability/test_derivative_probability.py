import pytest
import torch
from scipy import special, stats

from botorch_stable.stability.derivative.quadratic_form import log_prob_in_ball, surely_in_ball
from tests.models import normal


def vector(*runs):
    return torch.cat([torch.full((n,), float(value), dtype=torch.float64) for value, n in runs])


# Means and variances along the principal axes.
REGIMES = {
    "one coordinate": (vector((0, 1)), vector((1, 1))),
    "one dominant": (vector((0, 41)), vector((1, 1), (0.01, 40))),
    "dominant on a known offset": (vector((0, 1), (3, 1)), vector((1, 1), (0, 1))),
    "three scales": (vector((0, 2), (0.3, 30)), vector((1, 1), (0.1, 1), (1e-3, 30))),
    "many equal": (vector((0.2, 60)), vector((1, 60))),
    "large non-centrality": (vector((100, 2), (0, 2)), vector((1, 1), (0.1, 1), (30, 2))),
    "tight": (vector((1, 3)), vector((1e-8, 1), (1e-9, 2))),
    "singular": (vector((1, 5)), vector((1, 2), (0, 3))),
}


def rotated(mean, variances):
    axes = torch.linalg.qr(normal(len(mean), len(mean))).Q
    return axes @ mean, axes * variances @ axes.T


@pytest.mark.parametrize("regime", REGIMES)
def test_matches_simulation(regime):
    mean, variances = REGIMES[regime]
    norms = (mean + variances.sqrt() * normal(200_000, len(mean))).norm(dim=-1)
    levels = torch.tensor([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99], dtype=torch.float64)
    radii, (mean, covariance) = norms.quantile(levels)[:, None], rotated(mean, variances)
    ours = log_prob_in_ball(mean / radii, covariance / radii[..., None] ** 2).exp()
    assert (ours - levels).abs().max() < 0.005


@pytest.mark.parametrize("size", [1, 2, 5, 200])
def test_log_matches_the_non_central_chi_square(size):
    for variance in (1e-3, 4e-3, 0.1, 1, 1e4):
        for length in (0, 0.5, 0.999, 1.2):
            mean, covariance = rotated(vector((length, 1), (0, size - 1)), vector((variance, size)))
            expected = stats.ncx2.logcdf(1 / variance, size, length**2 / variance)
            if expected > -300:
                ours = log_prob_in_ball(mean[None], covariance[None]).item()
                assert ours == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("length", [2.0, 1e3, 1e9])
def test_deep_tail_has_the_right_log_and_slope(length):
    mean = torch.tensor([[length]], dtype=torch.float64, requires_grad=True)
    ours = log_prob_in_ball(mean, torch.full((1, 1, 1), 1e-4, dtype=torch.float64))
    assert ours.item() == pytest.approx(special.log_ndtr((1 - length) / 0.01), rel=1e-7)
    assert torch.autograd.grad(ours, mean)[0].item() == pytest.approx(1e4 * (1 - length), rel=1e-3)


def test_a_known_vector_is_in_or_out():
    mean = torch.tensor([[0.0], [0.999], [1.0], [1.001]], dtype=torch.float64)
    ours = log_prob_in_ball(mean, torch.zeros(4, 1, 1, dtype=torch.float64))
    assert ours.isfinite().all()
    assert ours.exp().tolist() == pytest.approx([1, 1, 0.5, 0], abs=1e-8)


@pytest.mark.parametrize("variances", [[1.0, 1.0, 1.0], [2.0, 0.1, 0.1], [1e-3, 1e-2, 1.0]])
@pytest.mark.parametrize("length", [0.0, 0.4, 5.0])
def test_gradients_with_repeated_eigenvalues(variances, length):
    mean, covariance = rotated(vector((length, 3)), torch.tensor(variances).double())
    inputs = mean[None].requires_grad_(), covariance[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda m, C: log_prob_in_ball(m, (C + C.mT) / 2), inputs)


@pytest.mark.parametrize("regime", REGIMES)
def test_the_bound_never_passes_a_doubtful_vector(regime):
    mean, variances = REGIMES[regime]
    typical = (mean.square().sum() + variances.sum()).sqrt()
    radii = typical * torch.logspace(-0.1, 1.1, 60, dtype=torch.float64)[:, None]
    mean, variances = mean / radii, variances / radii**2
    sure = surely_in_ball(
        mean,
        trace=variances.sum(-1),
        square_trace=variances.square().sum(-1),
        largest=variances.amax(-1),
    )
    assert sure[-1]
    assert log_prob_in_ball(mean[sure], variances[sure].diag_embed()).min() > -1e-8

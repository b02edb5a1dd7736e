"""chance_of_better, against posterior draws on a dense grid that share no code with it."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import RBFKernel
from torch.nn.functional import max_pool1d

from botorch_stable import StabilitySpec, fit_model, recommend
from botorch_stable.analysis import chance_of_better
from tests.models import (
    fitted,
    grid,
    normal,
    two_peak_data,
    two_peak_model,
    two_peaks,
    uniform,
    unit_bounds,
    wave_data,
)

pytestmark = pytest.mark.filterwarnings("ignore:No point is stable")

RADIUS, NOISE, DRAWS = 0.05, 0.01, 500
SPEC, LINE = StabilitySpec(0.2, 0.05), unit_bounds(1)


class Prior:
    """Functions on a grid of the unit cube, and one radius beyond it, with their posteriors."""

    def __init__(self, d, rows, lengthscale, seed):
        self.d, self.lengthscale, self.steps = d, lengthscale, 10 if d == 1 else 4
        last = round(self.steps / RADIUS) + self.steps
        self.axis = torch.arange(-self.steps, last + 1).double() * RADIUS / self.steps
        self.points = torch.cartesian_prod(*[self.axis] * d).view(-1, d)
        self.inside = ((self.points - 0.5).abs() < 0.5 + 1e-9).all(-1).nonzero()[:, 0]
        self.rows = self.inside[uniform(len(self.inside), seed=seed).argsort()[:rows]]

    def kernel(self, A, B):
        return (-torch.cdist(A, B).square() / 2 / self.lengthscale**2).exp()

    def draw(self, count, seed):
        values, vectors = torch.linalg.eigh(self.kernel(self.axis[:, None], self.axis[:, None]))
        root = vectors * values.relu().sqrt() @ vectors.T
        Z = normal(count, *[len(self.axis)] * self.d, seed=seed) @ root
        return (root @ Z if self.d == 2 else Z).flatten(1)

    def observed(self, seed):
        """Return a model of one function, and draws from its posterior by Matheron's rule."""
        F, X = self.draw(DRAWS + 1, seed), self.points[self.rows]
        Y = F[:, self.rows] + NOISE * normal(DRAWS + 1, len(X), seed=seed + 1)
        cross, y = self.kernel(self.points, X), Y[0, :, None]
        weights = torch.linalg.solve(cross[self.rows] + NOISE**2 * torch.eye(len(X)), y - Y[1:].T)
        model = SingleTaskGP(
            X, y, torch.full_like(y, NOISE**2), covar_module=RBFKernel(), outcome_transform=None
        )
        model.covar_module.lengthscale = self.lengthscale
        return model.eval(), F[1:] + (cross @ weights).T

    def highest(self, F):
        """Return the highest value in the box around each point inside."""
        F = F.view(len(F), -1, len(self.axis))
        for _ in range(self.d):
            F = max_pool1d(F, 2 * self.steps + 1, 1).mT
        return F.flatten(1)

    def gains(self, F, holds, x):
        """Return by how much the best point that holds beats x, in each draw."""
        at_answer = F[:, [(self.points - x).norm(dim=-1).argmin()]]
        return (F[:, self.inside] - at_answer).where(holds, -1e3).amax(-1)


@pytest.mark.parametrize(
    ("kind", "d", "rows", "lengthscale"), [("max_change", 1, 10, 0.1), ("limits", 2, 20, 0.25)]
)
def test_it_agrees_with_brute_force_on_functions_from_the_prior(kind, d, rows, lengthscale):
    pairs = []
    for seed in range(0, 40, 10):
        prior = Prior(d, rows, lengthscale, seed)
        model, F = prior.observed(seed + 1)
        if kind == "limits":
            other, G = prior.observed(seed + 3)
            model, holds = ModelListGP(model, other), prior.highest(G) <= 0
            spec = StabilitySpec(None, RADIUS, shape="box", limits={1: (None, 0)})
        else:
            spec = StabilitySpec(0.6 * RADIUS / lengthscale * d**0.5, RADIUS, shape="box")
            level = F[:, prior.inside]
            change = (prior.highest(F) - level).maximum(prior.highest(-F) + level)
            holds = change <= spec.max_change
        x = recommend(model, spec).x
        gains = prior.gains(F, holds, x)
        for by in gains.quantile(gains.new_tensor([0.3, 0.7, 0.95])).clamp_min(0.1).tolist():
            found = chance_of_better(model, spec, unit_bounds(d), by=by, x=x)
            pairs.append((found, float((gains > by).double().mean())))
    found, expected = torch.tensor(pairs).T
    assert ((expected > 0.1) & (expected < 0.9)).sum() >= 4
    assert (found - expected).abs().mean() < 0.05
    assert (found - expected).abs().max() < 0.15


def test_a_higher_peak_counts_only_if_it_holds():
    model = two_peak_model()
    assert chance_of_better(model, SPEC, LINE, by=0.1) < 0.01
    broad, loose = torch.tensor([0.75]), StabilitySpec(1.5, 0.05)
    assert chance_of_better(model, loose, LINE, by=0.5, x=broad) > 0.99
    assert chance_of_better(model, loose, LINE, by=1.2, x=broad) < 0.01
    assert chance_of_better(model, loose, [[0.5], [1.0]], by=0.1) < 0.01


def test_a_gap_in_the_data_leaves_a_chance():
    X = torch.cat([grid(21) / 2, torch.tensor([[1.0]])])
    model = fitted(X, (12 * X).sin())
    assert chance_of_better(model, StabilitySpec(0.3, 0.05), LINE, by=0.1) > 0.1
    assert chance_of_better(model, StabilitySpec(0.3, 0.05), LINE / 2, by=0.1) < 0.01


def test_units_signs_and_percentages_agree():
    X, Y = wave_data(2, 16)
    spec, bounds = StabilitySpec(0.3, 0.05), unit_bounds(2)
    model = fit_model(X, Y, spec)
    expected = chance_of_better(model, spec, bounds, by=0.1)
    assert 0.1 < expected < 0.9
    share = f"{10 / abs(recommend(model, spec).value)}%"
    assert chance_of_better(model, spec, bounds, by=share) == pytest.approx(expected, abs=0.02)
    spec = StabilitySpec(300, 5.0)
    model = fit_model(100 * X, -1000 * Y, spec)
    found = chance_of_better(model, spec, 100 * bounds, by=100, maximize=False)
    assert found == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("options", "better"),
    [
        ({}, True),
        ({"constraints": {1: (None, 1.05)}}, False),
        ({"fixed_features": {0: 0.5}}, True),
        ({"fixed_features_list": [{0: 0.0}, {0: 0.05}]}, False),
        ({"fixed_features_list": [{0: 0.0}, {0: 0.9}]}, True),
        ({"discrete_dims": {0: [0.0, 0.5], 1: [0.0, 0.5]}}, False),
        ({"choices": torch.tensor([[0.5, 0.5], [0.1, 0.9]])}, False),
        ({"choices": torch.tensor([[0.5, 0.5], [0.8, 0.9]])}, True),
        ({"inequality_constraints": [([0, 1], [-1.0, -1.0], -1.0)]}, False),
        ({"equality_constraints": [([0, 1], [1.0, 1.0], 1.0)]}, False),
        ({"equality_constraints": [([0, 1], [1.0, -1.0], 0.0)]}, True),
    ],
)
def test_a_better_point_must_be_allowed(options, better):
    X = torch.cartesian_prod(*[grid(5)[:, 0]] * 2)
    model = fitted(X, X.sum(-1, keepdim=True).expand(-1, 2))
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0]).double())
    found = chance_of_better(
        model, SPEC, unit_bounds(2), by=0.2, x=[0.5, 0.5], posterior_transform=first, **options
    )
    assert found == pytest.approx(float(better), abs=0.02)


def test_under_a_coverage_it_finds_the_edge():
    X = grid(12)
    spec = StabilitySpec(None, 0.05, shape="normal", coverage=0.99, limits={1: (None, 0.8)})
    model, edge = fit_model(X, X.expand(-1, 2), spec), 0.8 - 2.326 * 0.05
    assert chance_of_better(model, spec, LINE, by=0.09, x=[edge - 0.1]) > 0.9
    assert chance_of_better(model, spec, LINE, by=0.11, x=[edge - 0.1]) < 0.05


def test_it_repeats_and_leaves_the_random_state_alone():
    X = grid(9)
    model, state = fitted(X, two_peaks(X)[:, None]), torch.get_rng_state()
    first = chance_of_better(model, SPEC, LINE, by=0.1)
    assert torch.get_rng_state().equal(state)
    torch.rand(1)
    with torch.inference_mode():
        assert chance_of_better(model, SPEC, LINE, by=0.1) == pytest.approx(first, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"by": by}, "by is") for by in (-1, float("nan"), "1", "-1%", None, True)),
        ({"by": 1, "maximize": [True, False]}, "one objective"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        chance_of_better(fitted(*two_peak_data(9)), SPEC, LINE, **options)

import pytest
import torch

from botorch_stable import StabilityScore, StabilitySpec, VariationScore, assess
from tests import model_zoo
from tests.models import fitted, two_peak_model, uniform, wave_data


@pytest.mark.parametrize("d", [1, 2, 3, 6])
@pytest.mark.parametrize("options", [{}, {"shape": "box", "side": "down", "relative": True}])
def test_gradcheck(d, options):
    X, Y = wave_data(d, 10 * d)
    score = VariationScore(fitted(X, Y), StabilitySpec(0.3, 0.1, **options))
    assert torch.autograd.gradcheck(
        score.log_prob, torch.cat([uniform(2, d, seed=1), X[:1]]).requires_grad_()
    )


@pytest.mark.parametrize(
    "name", ["Log outcomes", "Sum of kernels", "Product of kernels", "EnsembleMapSaasSingleTaskGP"]
)
def test_gradcheck_beyond_one_closed_form(name):
    score = VariationScore(model_zoo.build(name), StabilitySpec(0.3, 0.05))
    assert torch.autograd.gradcheck(score, (1.2 + uniform(2, 2) / 2).requires_grad_(), eps=1e-5)


def test_the_gradient_leads_out_of_a_deeply_unstable_region():
    score = VariationScore(two_peak_model(), StabilitySpec(0.05, 0.02))
    X = torch.tensor([[0.23], [0.27]], dtype=torch.float64, requires_grad=True)
    log_prob = score.log_prob(X)
    slope = torch.autograd.grad(log_prob.sum(), X)[0][:, 0]
    assert ((log_prob < -100) & log_prob.isfinite()).all()
    assert slope[0] > 0 > slope[1]


def test_rows_do_not_depend_on_each_other_or_on_chunks():
    score = VariationScore(fitted(*wave_data(2, 20)), StabilitySpec(0.3, 0.1))
    X = uniform(4000, 2).requires_grad_()
    few = X[-3:].detach().requires_grad_()
    together, alone = score(X), score(few)
    torch.testing.assert_close(together[-3:], alone)
    torch.testing.assert_close(
        *(torch.autograd.grad(p.sum(), x)[0][-3:] for p, x in ((together, X), (alone, few)))
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_looser_spec_never_lowers_the_probability(seed):
    d = 1 + seed
    model, X = fitted(*wave_data(d, 10 * d, seed=seed)), uniform(3, d, seed=seed + 9)
    limit = assess(model, StabilitySpec(1, 0.1), X).change.median().item()
    strict = StabilitySpec(limit, 0.1)
    looser = [
        StabilitySpec(1.1 * limit, 0.1),
        StabilitySpec(limit, 0.09),
        StabilitySpec(limit, 0.1, side="up"),
    ]
    for judge in (lambda s: VariationScore(model, s)(X), lambda s: assess(model, s, X).probability):
        usual = judge(strict)
        assert all((judge(spec) >= usual - 0.02).all() for spec in looser)
        assert (judge(StabilitySpec(limit, 0.1, shape="box")) <= usual + 0.02).all()


def test_scores_multiply_and_subclasses_need_only_one_method():
    class Half(StabilityScore):
        def forward(self, X):
            return X[..., 0] / 2

    score, X = VariationScore(two_peak_model(), StabilitySpec(0.06, 0.05)), uniform(9, 1)
    torch.testing.assert_close((score * Half() * Half())(X), score(X) * X[:, 0] ** 2 / 4)
    assert Half().log_prob(torch.zeros(1, 1)).isfinite().all()
    with pytest.raises(TypeError, match="abstract"):
        StabilityScore()


@pytest.mark.parametrize(
    ("X", "message"), [(torch.zeros(3, 2), "shape"), (torch.tensor([[torch.nan]]), "NaN")]
)
def test_bad_points_are_refused(X, message):
    model, spec = two_peak_model(), StabilitySpec(1, 0.1)
    for use in (VariationScore(model, spec), lambda X: assess(model, spec, X)):
        with pytest.raises(ValueError, match=message):
            use(X)

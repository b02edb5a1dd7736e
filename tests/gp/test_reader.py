import copy
import functools
import gc
import weakref

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms.input import ChainedInputTransform, InputStandardize, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean, ZeroMean

from botorch_stable import StabilitySpec, VariationScore, assess, fit_model, recommend
from botorch_stable.gp.features import FeatureProcess
from botorch_stable.gp.reader import read
from botorch_stable.gp.reader.general import PosteriorProcess
from botorch_stable.gp.reader.snapshot import unchanged_fit
from tests import model_zoo
from tests.models import fitted, uniform, wave_data

pytestmark = pytest.mark.quick

X, Y = wave_data(3, 20)
X, Y = 300 + X * torch.tensor([1e-3, 1.0, 1e3]), 900 + 40 * Y
TEST = 300 + uniform(5, 3, seed=1) * torch.tensor([1e-3, 1.0, 1e3])


class WiderRBF(RBFKernel):
    """The same reading as its parent would be right, but nothing promises it."""


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"train_Yvar": 1 + uniform(20, 1)},
        {"mean_module": ZeroMean(), "input_transform": InputStandardize(3)},
        {"mean_module": LinearMean(3), "covar_module": ScaleKernel(ScaleKernel(MaternKernel(1.5)))},
        {"covar_module": ScaleKernel(MaternKernel(ard_num_dims=2, active_dims=[2, 0]))},
        {
            "input_transform": ChainedInputTransform(
                a=Normalize(3, indices=[2]), b=InputStandardize(3)
            )
        },
    ],
)
def test_closed_form_is_the_models_posterior(options):
    model = fitted(X, Y, **options)
    output = read(model).output(None)
    mean, covariance = output.closed_forms()[0].joint(TEST)
    posterior = model.posterior(TEST)
    torch.testing.assert_close(mean, posterior.mean[:, 0], rtol=1e-8, atol=0)
    torch.testing.assert_close(covariance, posterior.covariance_matrix, rtol=1e-6, atol=1e-6)
    assert torch.equal(output.train_X, X)
    torch.testing.assert_close(output.observations.y, Y[:, 0])
    if "train_Yvar" in options:
        torch.testing.assert_close(output.observations.noise, options["train_Yvar"][:, 0])


@pytest.mark.parametrize("name", ["RBF", "Matérn 5/2", "Matérn 3/2", "Known noise, linear mean"])
def test_hand_written_gradients(name):
    process = read(model_zoo.build(name)).output(None).closed_forms()[0]
    points = (1 + uniform(2, 3, 2, seed=2)).requires_grad_()
    assert torch.autograd.gradcheck(process.joint, points)
    assert torch.autograd.gradcheck(process.marginal, points[0])
    assert torch.autograd.gradcheck(lambda x: process.slope(x, torch.tensor([1.0, 0.5])), points)
    rows = points.flatten(0, 1)
    slope = torch.autograd.grad(process.marginal(rows)[0].sum(), rows)[0]
    torch.testing.assert_close(process.slope(rows, torch.ones(2)), slope)


@pytest.mark.parametrize("n", [143, 144, 230])
def test_values_and_gradients_where_triangular_products_go_by_bands(n):
    model, points = fitted(*wave_data(3, n, noise=0.1)), uniform(2, 4, 3, seed=1).requires_grad_()
    process, posterior = read(model).output(None).closed_forms()[0], model.posterior(points)
    ours = (*process.joint(points), process.marginal(points[1])[1])
    theirs = (posterior.mean[..., 0], posterior.covariance_matrix, posterior.variance[1, :, 0])
    for a, b in zip(ours, theirs, strict=True):
        torch.testing.assert_close(a, b, rtol=1e-7, atol=1e-10)
        weights = uniform(*a.shape, seed=2)
        gradients = (torch.autograd.grad(y, points, weights, retain_graph=True) for y in (a, b))
        torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_closed_form_and_general_path_agree(d):
    closed = fitted(*wave_data(d, 12 * d), covar_module=RBFKernel(ard_num_dims=d))
    general = copy.deepcopy(closed)
    general.covar_module.__class__ = WiderRBF
    assert read(general).output(None).obstacle == "its kernel is WiderRBF"
    points = uniform(6, d, seed=3)
    change = assess(closed, StabilitySpec(1, 0.08), points[:1]).change
    spec = StabilitySpec(change, 0.08)
    scores = [VariationScore(model, spec)(points) for model in (closed, general)]
    torch.testing.assert_close(*scores, atol=1e-4, rtol=0)
    assert assess(general, spec, points[:1]).probability.item() == pytest.approx(0.5, abs=0.025)


def test_a_plain_gpytorch_model_is_read_and_a_custom_forward_is_noticed():
    class Stretched(model_zoo.PlainGP):
        def forward(self, X):
            return super().forward(2 * X)

    points, values = wave_data(1, 15)
    plain, stretched = (
        kind(points, values[:, 0]).double().eval() for kind in (model_zoo.PlainGP, Stretched)
    )
    assert read(plain).output(None).obstacle is None
    assert "not the one its kernel" in read(stretched).output(None).obstacle
    for model in (plain, stretched):
        x = uniform(1, 1, seed=4)
        torch.testing.assert_close(assess(model, StabilitySpec(1, 0.1), x).value, model(x).mean)


def test_observations_added_by_conditioning_are_candidates():
    model = fitted(X, Y)
    model.posterior(TEST)
    grown = model.condition_on_observations(TEST[:1], Y.max().view(1, 1) + 500)
    best = recommend(grown, StabilitySpec(1e6, 1e-5))
    torch.testing.assert_close(best.x, TEST[0])


def test_a_reading_is_shared_until_the_model_changes_and_dies_with_it():
    model = fitted(X, Y)
    first = read(model)
    first.output(None)
    assert read(model) is first
    model.covar_module.raw_lengthscale.data[0, 0] += 0.1
    assert read(model) is not first
    alive = weakref.ref(read(model))
    del model
    gc.collect()
    assert alive() is None


def test_unusable_models_are_refused():
    spec, model = StabilitySpec(1, 0.1), fitted(X, Y)
    with pytest.raises(TypeError, match="fitted BoTorch"):
        VariationScore(None, spec)
    with pytest.raises(UnsupportedError, match="no training data"):
        VariationScore(ModelList(model, GenericDeterministicModel(torch.sum)), spec, output_index=1)
    with pytest.raises(ValueError, match="2 outputs"):
        VariationScore(SingleTaskGP(*wave_data(1, 5)[:1], uniform(5, 2)), spec)
    with pytest.raises(ValueError, match="no output 1"):
        VariationScore(model, spec, output_index=1)
    with pytest.raises(ValueError, match="categorical"):
        VariationScore(model_zoo.build("MixedSingleTaskGP"), spec)
    with pytest.raises(ValueError, match="above zero"):
        VariationScore(model_zoo.build("Log10 inputs"), spec)(torch.full((1, 2), 0.05))
    model.train_targets[0] = torch.nan
    with pytest.raises(ValueError, match="data contain NaN"):
        VariationScore(model, spec)


@pytest.mark.parametrize("name", ["Warp inputs", "Log10 inputs"])
def test_features_have_the_slopes_and_paths_of_the_general_path(name):
    model = model_zoo.build(name)
    ours = read(model).output(None).members[0]
    theirs = PosteriorProcess(model, torch.ones(1).double(), 0, model_zoo.X)
    points, anchors = 1.1 + 0.8 * uniform(5, 2), 1.1 + 0.8 * uniform(4, 2, seed=1)
    radius = points.new_tensor([0.1, 0.05])
    assert isinstance(ours, FeatureProcess)
    close = functools.partial(torch.testing.assert_close, rtol=1e-4, atol=1e-6)
    close(ours.slope(points, radius), theirs.slope(points, radius))
    close(*(process.paths(anchors, uniform(5, 4))(points) for process in (ours, theirs)))
    assert torch.autograd.gradcheck(lambda x: ours.slope(x, radius), points.requires_grad_())
    score = VariationScore(model, StabilitySpec(0.3, 0.05))
    expected = score(points)
    with torch.inference_mode():
        close(score(points.clone()), expected)


def test_a_region_that_leaves_the_domain_of_a_logarithm_is_refused():
    model, spec = model_zoo.build("Log10 inputs"), StabilitySpec(0.3, 1.2)
    for use in (VariationScore(model, spec), lambda X: assess(model, spec, X)):
        with pytest.raises(ValueError, match="above zero"):
            use(torch.ones(1, 2).double())


def test_the_default_model_is_read_from_its_fit_only_while_it_is_unchanged():
    model, X = fit_model(*wave_data(2, 20), StabilitySpec(0.2, 0.05)), uniform(5, 2, seed=1)
    for is_changed in (False, True):
        assert (unchanged_fit(model) is None) == is_changed
        mean, variance = read(model).output(0).moments(X)
        posterior = model.train().posterior(X)
        torch.testing.assert_close(mean, posterior.mean.flatten(), rtol=1e-6, atol=1e-6)
        torch.testing.assert_close(variance, posterior.variance.flatten(), rtol=1e-4, atol=1e-9)
        model.covar_module.base_kernel.lengthscale = 0.1

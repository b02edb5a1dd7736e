"""One model for each class that BoTorch has of models, input transforms and outcome transforms."""

import importlib
import inspect
import pkgutil
from functools import partial

import botorch.models
import pytest
import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.likelihoods import GaussianLikelihood

from tests.model_zoo import BOUNDS, LEVELS, TWO, X, Y, build, trained
from tests.models import fit, normal


def discovered():
    walk = pkgutil.walk_packages(botorch.models.__path__, "botorch.models.")
    return {
        name: kind
        for module in (importlib.import_module(found.name) for found in walk)
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__ == module.__name__ and not name.startswith("_")
        if issubclass(kind, Model | InputTransform | OutcomeTransform)
    }


CLASSES = discovered()
TASKS = (torch.arange(len(X)) % 2).double()[:, None]
WITH_TASKS, UNIT = torch.cat([X, TASKS], -1), X - 1
ONE_HOT = torch.cat([X[:, :1], TASKS, 1 - TASKS], -1)


def new(name, *args, **kwargs):
    if name not in CLASSES:
        pytest.skip("This BoTorch lacks it.")
    return CLASSES[name](*args, **kwargs)


def quick(name, *args, **kwargs):
    return fit(new(name, *args, **kwargs), 5)


def inputs(name, *args, points=X, **kwargs):
    return lambda: quick("SingleTaskGP", points, Y, input_transform=new(name, *args, **kwargs))


def outcomes(name, *args, values=Y, **kwargs):
    return lambda: quick("SingleTaskGP", X, values, outcome_transform=new(name, *args, **kwargs))


def sampled(name, *args, **kwargs):
    pytest.importorskip("numpyro", reason="BoTorch's fully Bayesian models need JAX and NumPyro.")
    model = new(name, *args, **kwargs)
    fit_fully_bayesian_model_nuts(
        model, max_tree_depth=3, warmup_steps=8, num_samples=3, thinning=1, disable_progbar=True
    )
    return model


def pairwise():
    pairs = torch.combinations(torch.arange(len(X)))[::3]
    pairs = torch.where(Y[pairs[:, 0]] > Y[pairs[:, 1]], pairs, pairs.flip(-1))
    model = new("PairwiseGP", X, pairs, input_transform=new("Normalize", 2))
    mll = botorch.models.PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model)
    botorch.fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 5}})
    return model


def approximate():
    inner = trained(new("SingleTaskVariationalGP", X, Y, inducing_points=12)).model
    return new("ApproximateGPyTorchModel", inner, GaussianLikelihood().double())


def stratified():
    tasks = {"stratification_idx": -1, "all_task_values": torch.arange(2)}
    if "observed_task_values" in inspect.signature(CLASSES["StratifiedStandardize"]).parameters:
        tasks["observed_task_values"] = torch.arange(2)  # An older BoTorch.
    transform = new("StratifiedStandardize", **tasks)
    values = Y * (1 + 99 * TASKS)
    return quick(
        "MultiTaskGP", WITH_TASKS, values, -1, output_tasks=[1], outcome_transform=transform
    )


def imputed():
    transform = new("LearnedFeatureImputation", {0: [0, 1], 1: [0]}, 2, target_task=0)
    return quick("MultiTaskGP", WITH_TASKS, Y, -1, output_tasks=[0], input_transform=transform)


# These are only there to be inherited from.
BASES = {
    *("Model", "GPyTorchModel", "BatchedMultiOutputGPyTorchModel", "ModelListGPyTorchModel"),
    *("MultiTaskGPyTorchModel", "DeterministicModel", "EnsembleModel"),
    *("AbstractFullyBayesianSingleTaskGP", "InputTransform", "ReversibleInputTransform"),
    "OutcomeTransform",
}
CONTEXTS, NOISE = {"a": [0], "b": [1]}, torch.full_like(Y, 0.01)
BINARY = torch.cat([UNIT[:, :1], TASKS.roll(1, 0) * (UNIT[:, 1:] > 0.3)], -1)

# These are in the support table under these names, and test_support.py judges them.
IN_THE_TABLE = {
    "SingleTaskGP": "RBF",
    "ModelListGP": "ModelListGP",
    "MixedSingleTaskGP": "MixedSingleTaskGP",
    "MultiTaskGP": "MultiTaskGP",
    "SingleTaskVariationalGP": "SingleTaskVariationalGP",
    "EnsembleMapSaasSingleTaskGP": "EnsembleMapSaasSingleTaskGP",
    "Log10": "Log10 inputs",
    "Warp": "Warp inputs",
    "ChainedOutcomeTransform": "Log outcomes",
}

JUDGED = {
    "ModelList": lambda: new("ModelList", build("Log outcomes"), build("RBF")),
    "ApproximateGPyTorchModel": approximate,
    "PairwiseGP": pairwise,
    "AdditiveMapSaasSingleTaskGP": partial(quick, "AdditiveMapSaasSingleTaskGP", X, Y, num_taus=2),
    "OrthogonalAdditiveGP": partial(quick, "OrthogonalAdditiveGP", UNIT, Y),
    "SingleTaskMultiFidelityGP": partial(
        quick, "SingleTaskMultiFidelityGP", UNIT, Y, data_fidelities=[1]
    ),
    "RobustRelevancePursuitSingleTaskGP": partial(new, "RobustRelevancePursuitSingleTaskGP", X, Y),
    "SACGP": partial(quick, "SACGP", X, Y, NOISE, CONTEXTS),
    "LCEAGP": partial(quick, "LCEAGP", X, Y, NOISE, CONTEXTS),
    "LCEMGP": partial(quick, "LCEMGP", WITH_TASKS, Y, -1),
    "HeterogeneousMTGP": lambda: quick(
        "HeterogeneousMTGP", [UNIT[:12], UNIT[12:, :1]], [Y[:12], Y[12:]], None, [[0, 1], [0]], 2
    ),
    "HierarchicalConditionalKernelGP": partial(
        quick, "HierarchicalConditionalKernelGP", BINARY, Y, {1: {1: [0]}}
    ),
    "HierarchicalConditionalKernelMultiTaskGP": partial(
        quick,
        "HierarchicalConditionalKernelMultiTaskGP",
        torch.cat([BINARY, TASKS], -1),
        Y,
        -1,
        {1: {1: [0]}},
    ),
    **{
        name: partial(sampled, name, UNIT, Y)
        for name in (
            "FullyBayesianSingleTaskGP",
            "SaasFullyBayesianSingleTaskGP",
            "FullyBayesianLinearSingleTaskGP",
        )
    },
    "SaasFullyBayesianMultiTaskGP": partial(
        sampled, "SaasFullyBayesianMultiTaskGP", WITH_TASKS, Y, -1
    ),
    "Normalize": inputs("Normalize", 2),
    "Normalize, in training only": inputs("Normalize", 2, transform_on_eval=False),
    "Normalize, outside training only": inputs(
        "Normalize", 2, points=UNIT, bounds=BOUNDS, transform_on_train=False
    ),
    "InputStandardize": inputs("InputStandardize", 2),
    "AffineInputTransform": inputs("AffineInputTransform", 2, BOUNDS[1], BOUNDS[0]),
    "ChainedInputTransform": lambda: inputs(
        "ChainedInputTransform", log=new("Log10", [0]), unit=new("Normalize", 2)
    )(),
    "Round": inputs("Round", [1], points=LEVELS),
    "FilterFeatures": lambda: quick(
        "SingleTaskGP", X, Y, input_transform=new("FilterFeatures", torch.tensor([0]))
    ),
    "OneHotToNumeric": inputs("OneHotToNumeric", 3, {1: 2}, points=ONE_HOT),
    "NumericToCategoricalEncoding": inputs(
        "NumericToCategoricalEncoding",
        2,
        {1: 2},
        {1: partial(torch.nn.functional.one_hot, num_classes=2)},
        points=ONE_HOT[:, :2],
    ),
    "LearnedFeatureImputation": imputed,
    "Standardize": outcomes("Standardize", 1),
    "Log": outcomes("Log", values=Y.exp()),
    "Bilog": outcomes("Bilog"),
    "Power": outcomes("Power", 0.5, values=(Y + 9).square()),
    "StratifiedStandardize": stratified,
}

# Each with words that its error must have.
REFUSED = {
    "KroneckerMultiTaskGP": (partial(build, "KroneckerMultiTaskGP"), "joint Gaussian"),
    "HigherOrderGP": (lambda: new("HigherOrderGP", X, normal(24, 2, 2)), "joint Gaussian"),
    "FlattenedStandardize": (
        lambda: new(
            "HigherOrderGP",
            X,
            TWO[..., None],
            outcome_transform=new("FlattenedStandardize", torch.Size([2, 1])),
        ),
        "joint Gaussian",
    ),
    "LatentKroneckerGP": (
        lambda: new("LatentKroneckerGP", X, BOUNDS[:, :1], TWO),
        "joint Gaussian",
    ),
    "GenericDeterministicModel": (
        lambda: new("GenericDeterministicModel", lambda X: X[..., :1]),
        "no training data",
    ),
    "AffineDeterministicModel": (
        lambda: new("AffineDeterministicModel", BOUNDS),
        "no training data",
    ),
    "AffineFidelityCostModel": (lambda: new("AffineFidelityCostModel"), "no training data"),
    "FixedCostModel": (lambda: new("FixedCostModel", BOUNDS[0]), "no training data"),
    **{
        name: (lambda name=name: new(name, build("RBF")), "no training data")
        for name in ("PosteriorMeanModel", "FixedSingleSampleModel", "MatheronPathModel")
    },
    "InputPerturbation": (partial(build, "InputPerturbation"), "one point into several"),
    "AppendFeatures": (
        inputs("AppendFeatures", BOUNDS[:, :1], points=WITH_TASKS),
        "one point into several",
    ),
    "InteractionFeatures": (inputs("InteractionFeatures"), "one point into several"),
    "BatchBroadcastedInputTransform": (
        lambda: new(
            "SingleTaskGP",
            X.expand(2, -1, -1),
            Y.expand(2, -1, -1),
            input_transform=new(
                "BatchBroadcastedInputTransform", [new("Normalize", 2) for _ in "ab"]
            ),
        ),
        "batch",
    ),
    "Power, near zero": (outcomes("Power", 2, values=(Y - Y.min()) / 9), "no inverse"),
    "Power, negative": (outcomes("Power", -1, values=1 / (Y + 9)), "reverses the order"),
}

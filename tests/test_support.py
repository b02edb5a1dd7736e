"""The support table in the docs, cell by cell: each agrees with brute force, or is refused."""

import functools
import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)

import botorch_stable as bs
from botorch_stable.gp.reader import read
from tests import brute_force
from tests.model_zoo import BOUNDS, BUILDERS, build
from tests.models import state_of

PAGE = (Path(__file__).parents[1] / "docs" / "models.md").read_text(encoding="utf-8")
TABLE = {
    name: (path, order)
    for name, path, order in re.findall(
        r"^\| (.+) \| (closed form|general|refused) \| (\w+) \|$", PAGE, re.M
    )
}
SUPPORTED = [name for name, (path, _) in TABLE.items() if path != "refused"]
POINT = torch.tensor([1.4, 1.6], dtype=torch.float64)
ACQUISITIONS = [bs.EISG, bs.LogEISG, bs.UCBSG, bs.qLogEISG]
GRID = torch.cartesian_prod(torch.linspace(1, 2, 41), torch.tensor([1.0, 2.0])).double()
SMALL = {"num_restarts": 1, "raw_samples": 32}
OPTIMIZERS = {
    "optimize_acqf": lambda a: optimize_acqf(
        a, BOUNDS, 1, fixed_features={1: 2.0}, options={"maxiter": 6}, **SMALL
    ),
    "mixed": lambda a: optimize_acqf_mixed(
        a, BOUNDS, 1, fixed_features_list=[{1: 1.0}, {1: 2.0}], options={"maxiter": 6}, **SMALL
    ),
    "alternating": lambda a: optimize_acqf_mixed_alternating(
        a,
        BOUNDS,
        discrete_dims={1: [1.0, 2.0]},
        options={"maxiter_alternating": 1, "maxiter_continuous": 6},
        **SMALL,
    ),
    "discrete": lambda a: optimize_acqf_discrete(a, 1, GRID),
}


@functools.cache
def case(name):
    """The model, the index and weights of its last output, and a spec that is open at POINT."""
    model = build(name)
    index = model.num_outputs - 1
    weights = [0.0] * index + [1.0]
    # A dense enough reference for a rough kernel is only feasible along one input.
    radius = [0.05, 0.0 if name in ("MixedSingleTaskGP", "Matérn 1/2") else 0.05]
    worst = brute_force.worst_changes(model, bs.StabilitySpec(1, radius), POINT, weights=weights)
    return model, index, weights, bs.StabilitySpec(worst.median(), radius)


def test_the_docs_list_every_model():
    assert set(TABLE) == set(BUILDERS)


@pytest.mark.parametrize("name", SUPPORTED)
def test_probabilities_match_brute_force(name):
    model, index, weights, spec = case(name)
    before = state_of(model)
    path = "general" if read(model).output(index).obstacle else "closed form"
    assert path == TABLE[name][0]
    verdict = bs.assess(model, spec, POINT[None], output_index=index)
    assert state_of(model) == before
    draws = brute_force.joint_draws(model, POINT[None], 4000, weights)
    assert (verdict.value - draws.mean()).abs() < 0.1 * draws.std()
    assert verdict.probability.item() == pytest.approx(0.5, abs=0.04)
    assert verdict.change.item() == pytest.approx(spec.max_change, rel=0.03)
    score = bs.VariationScore(model, spec, output_index=index)
    assert score(POINT).item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("name", SUPPORTED)
def test_acquisitions_match_a_simulation(name):
    model, index, weights, spec = case(name)
    draws = brute_force.joint_draws(model, POINT[None], 200_000, weights).detach()[:, 0]
    floor = float(draws.mean() - draws.std())
    options = {
        "posterior_transform": ScalarizedPosteriorTransform(torch.tensor(weights).double()),
        "X_baseline": POINT[None],
        "lower_bound": floor,
    }
    s = bs.VariationScore(model, spec, output_index=index)(POINT).item()
    gain = s * (draws - draws.mean()).relu().mean() + (1 - s) * (draws - floor).relu().mean()
    eisg, log_eisg, ucbsg, q_log_eisg = (
        kind(model, spec, **options)(POINT[None]).item() for kind in ACQUISITIONS
    )
    assert eisg == pytest.approx(s * gain.item(), rel=0.04)
    assert [log_eisg, q_log_eisg] == pytest.approx([(s * gain).log().item()] * 2, abs=0.04)
    assert ucbsg - floor == pytest.approx(s * 3 * draws.std().item(), rel=0.04)


# A Latin square: each pair of a model, an acquisition and an optimiser occurs once.
MODELS = ["RBF", "ModelListGP", "EnsembleMapSaasSingleTaskGP", "MixedSingleTaskGP"]
TRIPLES = [(MODELS[i], ACQUISITIONS[j], [*OPTIMIZERS][i - j]) for i in range(4) for j in range(4)]


@pytest.mark.parametrize(("name", "kind", "optimizer"), TRIPLES)
def test_optimizers_reach_the_best_of_a_grid(name, kind, optimizer):
    model = build(name)
    weights = torch.tensor([0.0] * (model.num_outputs - 1) + [1.0]).double()
    spec = bs.StabilitySpec(0.3, [0.05, 0.0])
    acquisition = kind(model, spec, posterior_transform=ScalarizedPosteriorTransform(weights))
    torch.manual_seed(0)
    x, value = OPTIMIZERS[optimizer](acquisition)
    grid = GRID[GRID[:, 1] == 2] if optimizer == "optimize_acqf" else GRID
    with torch.no_grad():
        on_grid = acquisition(grid[:, None])
    assert x[0, 1] in grid[:, 1]
    assert value.item() == pytest.approx(acquisition(x).item(), rel=1e-6)
    assert value.item() >= on_grid.topk(3).values[-1]


# A search sees no kernel on the general path, so the rational quadratic stands for these.
@pytest.mark.parametrize("name", [name for name in SUPPORTED if not name.endswith("of kernels")])
def test_suggest_and_recommend(name):
    model, _, weights, spec = case(name)
    transform = ScalarizedPosteriorTransform(torch.tensor(weights).double())
    spec = bs.StabilitySpec(2.5 * spec.max_change, spec.radius)
    options = {"posterior_transform": transform, "choices": GRID[::5]}
    assert (bs.suggest(model, spec, BOUNDS, **options) == GRID[::5]).all(-1).any()
    best = bs.recommend(model, spec, bounds=BOUNDS, **options)
    assert best.confident
    assert brute_force.probability(model, spec, best.x, weights=weights) > 0.93


@pytest.mark.parametrize("name", TABLE)
def test_derivatives(name):
    model, order = build(name), TABLE[name][1]
    index = model.num_outputs - 1
    if order != "any":
        too_high = 1 if order == "refused" else int(order) + 1
        with pytest.raises(UnsupportedError, match=r"\. (Use|Build) "):
            bs.DerivativeGP(model, output_index=index).posterior(POINT[None], order=too_high)
    if order != "refused":
        steps = 1e-5 * torch.eye(2).double()
        above, below = (model.posterior(POINT + s).mean[:, index] for s in (steps, -steps))
        slope = bs.DerivativeGP(model, output_index=index).posterior(POINT[None]).mean[0]
        torch.testing.assert_close(slope, (above - below) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", sorted(set(TABLE) - set(SUPPORTED)))
@pytest.mark.parametrize("use", [bs.VariationScore, bs.recommend, *ACQUISITIONS])
def test_refusals_name_the_way_out(name, use):
    model = build(name)
    first = ScalarizedPosteriorTransform(torch.eye(model.num_outputs)[0])
    choice = {"output_index": 0} if use is bs.VariationScore else {"posterior_transform": first}
    with pytest.raises(
        UnsupportedError, match=r"without (it|batch dimensions)|MultiTaskGP for this"
    ):
        use(model, bs.StabilitySpec(0.3, 0.05), **choice)


@pytest.mark.parametrize("kind", ACQUISITIONS)
@pytest.mark.parametrize("optimizer", ["mixed", "alternating"])
def test_the_mixed_optimizers_build_batches(optimizer, kind):
    acquisition = kind(build("RBF"), bs.StabilitySpec(0.3, [0.05, 0.0]))
    torch.manual_seed(0)
    if optimizer == "mixed":
        levels = [{1: 1.0}, {1: 2.0}]
        X, value = optimize_acqf_mixed(acquisition, BOUNDS, 3, fixed_features_list=levels, **SMALL)
    else:
        X, value = optimize_acqf_mixed_alternating(
            acquisition, BOUNDS, q=3, discrete_dims={1: [1.0, 2.0]}, **SMALL
        )
    assert set(X[:, 1].tolist()) <= {1, 2}
    assert torch.pdist(X).min() > 1e-3
    assert value >= acquisition(X[:, None]).max() - 0.05

"""Units, direction, row order and awkward data change no answer that they should not."""

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

import botorch_stable as bs
from tests.models import (
    fitted,
    two_peak_data,
    uniform,
    unit_bounds,
    wave_data,
    with_hyperparameters,
)

X, Y = wave_data(2, 25)
TEST = uniform(6, 2, seed=1)


def answers(x_scale=1.0, x_shift=0.0, y_scale=1.0, y_shift=0.0, order=slice(None)):
    """Everything that the package says of one problem, mapped back to the original units."""
    scale, maximize = torch.as_tensor(x_scale, dtype=torch.float64).expand(2), y_scale > 0
    points, test, bounds = (x_shift + scale * x for x in (X[order], TEST, unit_bounds(2)))
    transform = Normalize(2, bounds=bounds)
    model = with_hyperparameters(
        points, y_shift + y_scale * Y[order], [0.3, 0.5], 0.01, input_transform=transform
    )
    spec = bs.StabilitySpec(0.3 * abs(y_scale), 0.08 * scale)
    best, anywhere = (
        bs.recommend(model, spec, bounds=b, maximize=maximize) for b in (None, bounds)
    )
    return {
        "score": bs.VariationScore(model, spec)(test),
        "paper's score": bs.DerivativeScore(model, spec)(test),
        "verdict": bs.assess(model, spec, test).probability,
        "EISG": bs.EISG(model, spec, maximize=maximize)(test[:, None]) / abs(y_scale),
        "UCBSG": bs.UCBSG(model, spec, maximize=maximize)(test[:, None]).diff() / abs(y_scale),
        "recommendation": (best.x - x_shift) / scale,
        "value": (best.value - y_shift) / y_scale,
        "value anywhere": (anywhere.value - y_shift) / y_scale,
        "suggestion": (bs.suggest(model, spec, bounds, maximize=maximize, seed=0) - x_shift)
        / scale,
    }


@pytest.fixture(scope="module")
def original():
    return answers()


@pytest.mark.parametrize(
    "change",
    [
        {"y_shift": -1000.0, "order": uniform(25).argsort()},
        {"y_scale": 1e-6, "x_scale": [1e-6, 1e6]},
        {"y_scale": 1e6, "x_scale": 400.0, "x_shift": 300.0},
        {"y_scale": -1.0},
    ],
    ids=lambda change: ", ".join(change),
)
def test_answers_do_not_change(original, change):
    # Fixed draws are mirrored with the function, and a search can end a little differently.
    sampled = 0.03 if change.get("y_scale") == -1.0 else 1e-5
    tolerances = {"verdict": 0.015, "value anywhere": 0.02, "suggestion": 0.03}
    for name, value in answers(**change).items():
        tolerance = tolerances.get(name, 1e-8 if name in ("recommendation", "value") else sampled)
        torch.testing.assert_close(
            value, original[name], atol=tolerance, rtol=0, msg=lambda m, n=name: f"{n}: {m}"
        )


def awkward_cases():
    x, y = two_peak_data()
    loose = bs.StabilitySpec(0.2, 0.05)
    return {
        "duplicate rows": (x.repeat(2, 1), y.repeat(2, 1), loose, 0.75),
        "constant": (x, torch.full_like(y, 3.0), loose, "any"),
        "one observation": (x[30:31], y[30:31], bs.StabilitySpec(9, 0.05), 0.75),
        "two observations": (x[[20, 30]], y[[20, 30]], bs.StabilitySpec(9, 0.05), 0.75),
        "optimum on a bound": (x, x, loose, 1.0),
        "nothing stable": (x, x, bs.StabilitySpec(1e-4, 0.05), None),
        "radius beyond the lengthscale": (x, y, bs.StabilitySpec(1.1, 0.25, side="down"), 0.75),
        "relative radius at zero": (x, -x, bs.StabilitySpec(0.01, 0.1, relative=True), 0.0),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", awkward_cases())
def test_awkward_data(name):
    x, y, spec, expected = awkward_cases()[name]
    model = fitted(x, y, input_transform=None) if len(x) > 1 else SingleTaskGP(x, y)
    points = torch.cat([x[:1], x[-1:], uniform(5, 1)]).unsqueeze(-2).requires_grad_()
    for kind in (bs.EISG, bs.LogEISG, bs.UCBSG, bs.qLogEISG):
        value = kind(model, spec, X_pending=x[:1])(points)
        assert value.isfinite().all()
        assert torch.autograd.grad(value.sum(), points)[0].isfinite().all()
    assert 0 <= bs.suggest(model, spec, unit_bounds(1), seed=0) <= 1
    best = bs.recommend(model, spec)
    assert best.confident == (expected is not None and len(x) > 2)  # Fewer vouch for nothing.
    if isinstance(expected, float):
        assert best.x.item() == pytest.approx(expected)
    optimizer = bs.StableOptimizer(unit_bounds(1), spec, seed=0, n_initial=1)
    optimizer.tell(x, y)
    assert 0 <= optimizer.ask() <= 1

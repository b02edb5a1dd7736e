import dataclasses
import math

import pytest
import torch

from benchmarks.problems.rough import PROBLEMS
from benchmarks.referee import excess

FAILING = ["crash_nan", "crash_raises"]
DRIFTING = ["six_drifting", "hills_drifting"]
NOISY = ["hills_blunders", "hills_uneven", "hills_loud", *DRIFTING]
SMALL = [name for name, problem in PROBLEMS.items() if problem.bounds.shape[-1] <= 2]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def line(low, high, count):
    return torch.linspace(low, high, count, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def worst_change(problem, x):
    return excess(problem.truth, problem.spec, x[None]).item() + problem.spec.max_change


def observe_often(name, *x):
    return PROBLEMS[name].observe(tensor(*x).expand(50_000, -1), seeded())[:, 0]


def best_on_grid(problem, limit, low, high, count):
    """The highest grid point that changes by at most the limit, judged without the referee."""
    d = len(low)
    if d == 1:
        quick, full = tensor([-1], [1]), line(-1, 1, 101)[:, None]
    else:
        angle = line(0, 2 * math.pi, 181)[:-1]
        ring = torch.stack([angle.cos(), angle.sin()], dim=-1)
        quick, full = ring[::15], torch.cat([ring, *(r * ring[::5] for r in (0.25, 0.5, 0.75))])
    axes = [line(a, b, count) for a, b in zip(low, high, strict=True)]
    grid = torch.cartesian_prod(*axes).reshape(-1, d)
    order = problem.value(grid).nan_to_num(-math.inf).argsort(descending=True)
    for X in grid[order].split(1000):
        for offsets in (quick, full):
            around = problem.value(X[:, None] + problem.spec.radius * offsets)
            X = X[((around - problem.value(X)[:, None]).abs() <= limit).all(-1)]
        if len(X):
            return X[0]
    raise AssertionError("No grid point is stable.")


@pytest.mark.parametrize("name", SMALL)
def test_goal_is_the_best_value_at_a_tighter_limit_less_half_the_limit(name):
    problem = PROBLEMS[name]
    A, (low, high) = problem.spec.max_change, problem.bounds
    x = best_on_grid(problem, 0.8 * A, low, high, 301)
    window = 0.03 * (high - low)
    x = best_on_grid(problem, 0.8 * A, (x - window).clamp(low), (x + window).clamp(max=high), 181)
    # The terrain's goal is rounded to a whole metre.
    accuracy = 0.5 if name == "terrain" else 0.01 * A
    assert problem.value(x).item() - A / 2 == pytest.approx(problem.goal, abs=accuracy)


@pytest.mark.parametrize("x", [(0.3, 0.4), (0.0, 0.0)], ids=["inside", "in a corner"])
def test_change_on_a_plane_is_the_slope_times_the_radius(x):
    assert worst_change(PROBLEMS["runaway"], tensor(*x)) == pytest.approx(0.05 * math.hypot(30, 20))


@pytest.mark.parametrize("y", [0.0, 0.31, 0.64, 0.9])
@pytest.mark.parametrize("depth", [1e-3, 1e-6])
def test_a_sliver_of_the_ball_across_the_cliff_is_caught(y, depth):
    problem = PROBLEMS["runaway"]
    edge, outward = tensor(0.9 - y**2 / 2, y), tensor(1, y) / math.hypot(1, y)
    across, short = (edge - 0.05 * (1 - overlap) * outward for overlap in (depth, -depth))
    assert worst_change(problem, across) == pytest.approx(30 + 30 * across[0] + 20 * across[1])
    assert worst_change(problem, short) == pytest.approx(0.05 * math.hypot(30, 20))


@pytest.mark.parametrize("name", FAILING)
def test_change_is_infinite_if_any_of_the_ball_fails(name):
    # On the diagonal, the nearest failure is on the diagonal too.
    edge, reach = math.sqrt(0.42), 0.04 / math.sqrt(2)
    across, short, failed = (tensor(1, 1) * (edge - k * reach) for k in (0.999, 1.001, -3))
    assert worst_change(PROBLEMS[name], across) == math.inf
    assert worst_change(PROBLEMS[name], failed) == math.inf
    distance = math.dist(short, (0.8, 0.7))
    assert worst_change(PROBLEMS[name], short) == pytest.approx(
        (distance + 0.04) ** 2 - distance**2
    )


@pytest.mark.parametrize(("x", "slope"), [((0.3, 0.65), 8), ((0.7, 0.3), 1.5)])
def test_change_at_the_top_of_a_tent_is_along_the_diagonal(x, slope):
    assert worst_change(PROBLEMS["tent"], tensor(*x)) == pytest.approx(slope * 0.05 * math.sqrt(2))


def test_a_spike_inside_the_ball_is_caught():
    # Both bumps are centred on this line, so the summit is on it too.
    problem, t = PROBLEMS["spiked"], line(0, 0.06, 20_001)
    x = tensor(0.5, 0.5)
    rise = problem.value(x + t[:, None] * tensor(-1, 1) / math.sqrt(2)) - problem.value(x)
    assert rise.max() > 1.3 * rise[-1]
    assert worst_change(problem, x) == pytest.approx(rise.max().item())


def test_change_at_the_broad_peak_in_twenty_inputs():
    narrow, broad = (0.7, 0.3, 0.6), (0.3, 0.65, 0.35)
    x = torch.rand(20, generator=seeded(), dtype=torch.float64)
    x[[3, 11, 17]] = tensor(*broad)

    def away_from_the_narrow_peak(t):
        tail = 2 * math.exp(-((math.dist(narrow, broad) + t) ** 2) / (2 * 0.14**2))
        return tail + 1.2 * math.exp(-(t**2) / (2 * 0.3**2))

    fall = away_from_the_narrow_peak(0) - away_from_the_narrow_peak(0.08)
    assert worst_change(PROBLEMS["sparse_20d"], x) == pytest.approx(fall, rel=1e-5)


def test_borehole_flow_at_the_centre_of_its_ranges():
    problem = PROBLEMS["borehole"]
    assert problem.value(problem.bounds.mean(0)).item() == pytest.approx(70.87, abs=0.01)


@pytest.mark.parametrize("fraction", [0.0, 0.5, 1.0])
def test_borehole_change_follows_its_gradient(fraction):
    problem = PROBLEMS["borehole"]
    x, radius = torch.lerp(*problem.bounds, fraction), tensor(*problem.spec.radius)
    slope = radius * torch.autograd.functional.jacobian(problem.value, x)
    uphill = (problem.value(x + radius * slope / slope.norm()) - problem.value(x)).item()
    # Curvature adds a few percent to the linear estimate, but hardly turns the worst offset.
    assert slope.norm() < uphill < 1.05 * slope.norm()
    assert uphill <= worst_change(problem, x) <= 1.001 * uphill


@pytest.mark.parametrize("name", PROBLEMS)
def test_truth_takes_batches_beyond_the_bounds(name):
    problem = PROBLEMS[name]
    beyond = problem.bounds[0] - tensor(problem.spec.radius).flatten()
    values = problem.value(beyond.expand(3, 4, -1))
    assert values.shape == (3, 4)
    assert values.dtype == problem.bounds.dtype == torch.float64
    assert values.isfinite().all()


@pytest.mark.parametrize("name", PROBLEMS)
def test_observations_depend_on_the_generator_alone(name):
    problem = PROBLEMS[name]
    X = torch.lerp(*problem.bounds, line(0.1, 0.6, 5)[:, None])
    first, again, other = (problem.observe(X, seeded(seed)) for seed in (0, 0, 1))
    assert first.shape == (5, 1)
    assert torch.equal(first, again)
    assert torch.equal(first, other) == torch.equal(first, problem.truth(X)) == (name not in NOISY)
    assert problem.options.get("exact_inputs", True) == (name not in DRIFTING)


def test_three_ways_to_crash():
    X = tensor([0.5, 0.5], [0.8, 0.7])
    assert PROBLEMS["crash"].observe(X, seeded())[:, 0].tolist() == pytest.approx([-0.13, -1e4])
    assert PROBLEMS["crash_nan"].observe(X, seeded())[:, 0].isnan().tolist() == [False, True]
    assert PROBLEMS["crash_raises"].value(X).isnan().tolist() == [False, True]
    with pytest.raises(RuntimeError, match=r"crashed at \[0.8, 0.7\]"):
        PROBLEMS["crash_raises"].observe(X, seeded())


def test_blunders_are_rare_and_large():
    error = observe_often("hills_blunders", 0.2, 0.2) - 0.5
    blunder = error.abs() > 0.025
    # A blunder is smaller than that 4% of the time.
    assert blunder.double().mean() == pytest.approx(0.06 * 0.96, abs=0.004)
    assert error[blunder].std() == pytest.approx(0.5, rel=0.06)
    assert error[~blunder].std() == pytest.approx(0.005, rel=0.03)


@pytest.mark.parametrize(("x", "deviation"), [((0.2, 0.2), 0.027), ((1.0, 1.0), 0.002)])
def test_uneven_noise_grows_with_the_value(x, deviation):
    assert observe_often("hills_uneven", *x).std() == pytest.approx(deviation, rel=0.02)


def test_drift_is_uniform_within_the_radius():
    # The function rises throughout this interval, so it keeps the quantiles in order.
    levels = line(0, 1, 5)
    expected = PROBLEMS["six_drifting"].value(0.22 + 0.0125 * (2 * levels[:, None] - 1))
    observed = observe_often("six_drifting", 0.22).quantile(levels)
    assert observed.tolist() == pytest.approx(expected.tolist(), abs=0.015)


def test_drift_in_two_inputs_is_uniform_within_the_ball():
    problem = dataclasses.replace(PROBLEMS["hills_drifting"], function=lambda X: X)
    offsets = problem.observe(torch.zeros(50_000, 2), seeded()) / 0.1
    # The area within a distance grows with its square.
    areas, levels = offsets.square().sum(-1), line(0, 1, 5)
    assert areas.quantile(levels).tolist() == pytest.approx(levels.tolist(), abs=0.01)
    assert offsets.mean(0).tolist() == pytest.approx([0, 0], abs=0.01)
    assert offsets.std(0).tolist() == pytest.approx([0.5, 0.5], abs=0.01)

"""The nearest allowed point, among many discrete values."""

import pytest
import torch
from scipy.optimize import OptimizeResult, milp

from botorch_stable.space import polytope
from botorch_stable.space.parsing import parse_space
from tests.models import uniform

pytestmark = pytest.mark.quick

EVEN = {
    "integers": torch.arange(3001).double(),
    "tenths": 0.1 * torch.arange(-500, 2501).double(),
    "thousands": 1e3 * torch.arange(7, 3008).double(),
}
UNEVEN = torch.arange(3001).double() + 0.5 * uniform(3001)


def space_of(values, **options):
    bounds = values[[0, -1], None].expand(2, 2)
    return parse_space(bounds, discrete_dims=dict.fromkeys([0, 1], values), **options)


@pytest.mark.parametrize("name", [*EVEN, "uneven"])
def test_many_values_make_a_small_program_with_the_answer_of_brute_force(name, monkeypatch):
    def recording(costs, **keywords):
        sizes.append(len(costs))
        return solve(costs, **keywords)

    sizes, solve, values = [], polytope.milp, EVEN.get(name, UNEVEN)
    monkeypatch.setattr(polytope, "milp", recording)
    step, most = float(values.diff().mean()), float(0.7 * values[1000] + 1.3 * values[1500]) + 1e-3
    space = space_of(values, inequality_constraints=[([0, 1], [-0.7, -1.3], -most)])
    for x in values[0] + 3000 * step * uniform(4, 2):
        nearest = polytope.nearest_allowed(space, x)
        assert torch.isin(nearest, values).all() and 0.7 * nearest[0] + 1.3 * nearest[1] <= most
        # For each first value, the best second one is the nearest of those that are allowed.
        last = torch.bucketize((most - 0.7 * values) / 1.3, values, right=True) - 1
        second = values[last.clamp(0, int((values - x[1]).abs().argmin()))]
        least = ((values - x[0]).abs() + (second - x[1]).abs())[last >= 0].min()
        assert (nearest - x).abs().sum() <= least + 0.25 * step
    assert max(sizes) <= (4 if name in EVEN else 40)


def test_an_equality_that_only_distant_uneven_values_meet():
    values = UNEVEN[:60]
    space = space_of(values, equality_constraints=[([0, 1], [1, -1], values[55] - values[52])])
    assert polytope.nearest_allowed(space, values[[3, 0]]).equal(values[[55, 52]])


def test_an_equality_that_no_integers_meet_is_refused():
    with pytest.raises(ValueError, match="No point inside the bounds"):
        space_of(EVEN["integers"], equality_constraints=[([0, 1], [2, 4], 1001)])


def test_one_unit_counts_among_a_million():
    bounds = torch.tensor([[0, 0], [1e6, 1]], dtype=torch.float64)
    space = parse_space(
        bounds,
        discrete_dims={0: torch.arange(1e6 + 1)},
        fixed_features={1: 0.5},
        inequality_constraints=[([0, 1], [-1, -1], -600_000)],
    )
    assert polytope.nearest_allowed(space, bounds[1]).tolist() == [599_999, 0.5]


def test_a_solver_that_fails_does_not_say_that_no_point_is_allowed(monkeypatch):
    def failing(costs, **keywords):
        if keywords.get("options", {}).get("presolve", True) in failures:
            return OptimizeResult(success=False, status=4, message="Solve error.", x=None)
        return milp(costs, **keywords)

    monkeypatch.setattr(polytope, "milp", failing)
    values, failures = torch.arange(10).double(), [True]
    space = space_of(values, equality_constraints=[([0, 1], [2, 7], 25)])
    assert polytope.nearest_allowed(space, values[[3, 3]]).tolist() == [2, 3]
    failures.append(False)
    with pytest.raises(ValueError, match=r"could not tell .* Solve error"):
        polytope.nearest_allowed(space, values[[3, 3]])


def test_milp_gives_an_infeasible_program_a_status_of_its_own():
    assert milp([1], constraints=([2], 1, 1), integrality=1).status == polytope._INFEASIBLE

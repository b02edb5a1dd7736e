"""A spec by name means what the same spec by number does."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_stable import (
    LogEISG,
    StabilitySpec,
    StableOptimizer,
    VariationScore,
    assess,
    fit_model,
    recommend,
)
from botorch_stable.analysis import price_of_stability
from botorch_stable.data.columns import InputColumns
from botorch_stable.tolerance.names import with_numbered_inputs, with_numbered_outputs
from tests.models import uniform

pytestmark = pytest.mark.quick

INPUTS, OUTPUTS = ("air", "feed", "lot"), ("powder", "moisture")
NAMED = StabilitySpec({"powder": "30%"}, {"feed": "5%", "air": 0.1}, limits={"moisture": (None, 1)})
NUMBERED = StabilitySpec(
    {0: "30%"}, [0.1, 0.05, 0], relative=[False, True, False], limits={1: (None, 1)}
)
LOAD, HEAT = stats.gumbel_r(0, 2), stats.norm(0, 1)


@pytest.fixture(scope="module")
def model():
    X = pd.DataFrame(uniform(25, 3).numpy(), columns=INPUTS)
    return fit_model(X, pd.DataFrame({"powder": 1 + X.air, "moisture": X.air + X.feed}), NAMED)


@pytest.mark.parametrize(
    ("named", "numbered"),
    [
        (NAMED, NUMBERED),
        (
            StabilitySpec(1, {1: 0.1}, relative={"feed": True}, levels={"lot": {3: 0.5, 4: 0.5}}),
            StabilitySpec(
                1, [0, 0.1, 0], relative=[False, True, False], levels={2: {3: 0.5, 4: 0.5}}
            ),
        ),
        *(
            (
                StabilitySpec.from_offsets(1, kind({"lot": [1, -2], "air": [3, 0]})),
                StabilitySpec.from_offsets(1, [[3, 0, 1], [0, 0, -2]], relative=[False] * 3),
            )
            for kind in (dict, pd.DataFrame)
        ),
        (
            StabilitySpec.from_distributions(
                None,
                {"lot": LOAD, "air": HEAT},
                correlation=[[1, 0.3], [0.3, 1]],
                limits={"moisture": (0, 1)},
                coverage={"moisture": 0.9},
                scatter={"moisture": 0.1},
            ),
            StabilitySpec.from_distributions(
                None,
                [HEAT, None, LOAD],
                correlation=[[1, 0.3], [0.3, 1]],
                relative=[False] * 3,
                limits={1: (0, 1)},
                coverage={1: 0.9},
                scatter={1: 0.1},
            ),
        ),
    ],
)
def test_names_become_positions(named, numbered):
    named = pickle.loads(pickle.dumps(dataclasses.replace(named)))
    columns = InputColumns(3, torch.device("cpu"), INPUTS)
    found = with_numbered_outputs(with_numbered_inputs(named, columns), OUTPUTS)
    assert found == numbered and hash(named) == hash(dataclasses.replace(named))


def test_every_function_takes_a_named_spec(model):
    X = uniform(4, 3, seed=1)

    def results(spec):
        price = price_of_stability(model, spec, vary="radius", factors=[0.5])
        score, gain = VariationScore(model, spec)(X), LogEISG(model, spec)(X[:, None])
        return [assess(model, spec, X).probability, recommend(model, spec).x, price.x, score, gain]

    torch.testing.assert_close(results(NAMED), results(NUMBERED))
    found = assess(model, NAMED, X, output_index="moisture")
    torch.testing.assert_close(found.value, X[:, :2].sum(-1), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": {"Air ": 1}}, "names 'Air ', which is not an input. Did you mean 'air'"),
        ({"limits": {"moist": (0, 1)}}, "not an output. Did you mean 'moisture'"),
        ({"radius": {"air": 1, 0: 2}}, "by its name and by its number"),
        ({"radius": {"air": "much"}}, "The radius of 'air' is 'much'"),
        ({"radius": {"air": "0%"}}, "zero for every input"),
        ({"radius": {}}, "zero for every input"),
        ({"relative": [True, False]}, "give relative by name too"),
    ],
)
def test_a_wrong_name_is_refused(model, changes, message):
    with pytest.raises(ValueError, match=message):
        recommend(model, dataclasses.replace(NAMED, **changes))


def test_names_need_labels():
    X = uniform(9, 3)
    with pytest.raises(ValueError, match=r"outputs have no names here.*StableCampaign"):
        fit_model(X, X[:, :2], NAMED)
    with pytest.raises(ValueError, match="inputs have no names here"):
        StableOptimizer(np.array([[0, 0], [1, 1]]), StabilitySpec(1, {"air": 0.1}))

import dataclasses
import math

import numpy as np
import pytest
import torch

from botorch_stable import StabilitySpec, VariationScore
from tests.models import two_peak_model

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("radius", [[1, 0.5], (1, 0.5), np.array([1, 0.5]), torch.tensor([1, 0.5])])
def test_a_spec_is_a_frozen_value(radius):
    spec = StabilitySpec(2, radius)
    assert {spec} == {StabilitySpec(2.0, (1.0, 0.5))}
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.max_change = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_change": bad}, "max_change") for bad in (0, -1, math.inf, math.nan, "1", [1, 2])),
        *(({"radius": bad}, "radius") for bad in (-1, [1, -1], math.nan, [], [[1]], [1, [2]])),
        ({"radius": [0, 0]}, "zero for every input"),
        ({"radius": "5%"}, "relative=True"),
        ({"shape": "cube"}, "shape"),
        ({"side": "left"}, "side"),
        ({"relative": 0.05}, "relative"),
        ({"radius": [1, 1], "relative": [True]}, "2 entries"),
    ],
)
def test_bad_specs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        StabilitySpec(**{"max_change": 1, "radius": 1, **options})


def test_the_wrong_number_of_radii_is_refused():
    with pytest.raises(ValueError, match="radius has 2 entries, but there are 1 inputs"):
        VariationScore(two_peak_model(), StabilitySpec(1, [1, 1]))

"""The corners of a box."""

import pytest
import torch

from botorch_stable.tolerance.designs import _some_corners

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("k", "count"), [(5, 24), (6, 48), (10, 1024), (11, 1024), (24, 1024)])
def test_corners_are_distinct_opposite_and_balanced(k, count):
    corners = _some_corners(k, count)
    assert corners.abs().eq(1).all() and corners.shape == (count, k)
    assert len(corners.unique(dim=0)) == len(torch.cat([corners, -corners]).unique(dim=0)) == count
    assert (corners.T @ corners / count - torch.eye(k)).abs().max() <= 4 / count**0.5

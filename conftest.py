"""Shared by the tests and the docstring examples."""

import gc
import os
import sys

import pytest
import torch

import botorch_stable
from tests.models import two_peak_model

torch.set_num_threads(1)
os.environ.setdefault("MPLBACKEND", "agg")


def pytest_collection_finish():
    """Spare every later garbage collection a walk over all of torch and Ax."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace):
    """Give the examples the package, and a model with peaks at 0.25 (sharp) and 0.75 (broad)."""
    doctest_namespace.update(
        {name: getattr(botorch_stable, name) for name in botorch_stable.__all__}
    )
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    doctest_namespace.update(torch=torch, model=two_peak_model(), bounds=bounds)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")

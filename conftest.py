"""Shared by the tests and the docstring examples.

Nothing heavy is imported at the top, as the process that hands tests to the workers reads it too.
"""

import gc
import os
import sys

import pytest

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.setdefault("MPLBACKEND", "agg")
# At the default of 700, collecting garbage takes a quarter of the time of an import of torch.
gc.set_threshold(100_000)


def pytest_collection_finish():
    """Spare every later garbage collection a walk over all of torch and Ax."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _one_search_for_blas():
    """BoTorch limits BLAS in each optimisation, and would search every loaded library for it."""
    import threadpoolctl
    from botorch.generation import gen
    from botorch.optim.utils import timeout

    gen.threadpool_limits = timeout.threadpool_limits = threadpoolctl.ThreadpoolController().limit


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace):
    """Give the examples the package, and a model with peaks at 0.25 (sharp) and 0.75 (broad)."""
    import torch

    import botorch_stable
    from tests.models import two_peak_model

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

"""Threads that use the library do not disturb each other, or the state of the process."""

import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from botorch.models import ModelListGP

from botorch_stable import StabilitySpec, StableOptimizer, assess, fit_model, suggest
from botorch_stable._tensors import exclusive
from botorch_stable._warnings import ignoring, muted, warn
from botorch_stable.analysis import price_of_stability
from tests import model_zoo
from tests.models import grid, two_peak_model

SPEC = StabilitySpec(0.3, 0.05)


def constrained_run(seed):
    spec, total = StabilitySpec(0.3, [0, 0, 0.05]), [([0, 1], [1, 1], 1)]
    optimizer = StableOptimizer(
        [[0] * 3, [1] * 3], spec, seed=seed, equality_constraints=total, n_initial=6
    )
    for q in (6, 1):
        X = optimizer.ask(q)
        optimizer.tell(X, (3 * X[:, 0]).sin())
    return optimizer.X


def own_model(seed):
    model, box = model_zoo.build("Rational quadratic"), model_zoo.BOUNDS
    return torch.cat([suggest(model, SPEC, box, seed=seed)[0], assess(model, SPEC, box[:1]).change])


def process_state():
    flags = gpytorch.settings.debug, gpytorch.settings.fast_pred_var
    flags += gpytorch.settings.detach_test_caches, gpytorch.settings.lazily_evaluate_kernels
    return [*warnings.filters], torch.get_rng_state().tolist(), [flag.on() for flag in flags]


def test_seeded_runs_in_threads_equal_those_made_alone_and_leave_nothing_behind():
    jobs = [(constrained_run, 0), (constrained_run, 1), (own_model, 0)]
    alone = [job(seed) for job, seed in jobs]
    before, interval = process_state(), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(len(jobs)) as pool:
            together = [*pool.map(lambda job: job[0](job[1]), jobs)]
    finally:
        sys.setswitchinterval(interval)
    assert process_state() == before
    torch.testing.assert_close(together, alone, rtol=0, atol=0)


@pytest.mark.parametrize("silence", [lambda: muted("This one"), lambda: ignoring(Warning)])
def test_silence_in_one_thread_does_not_swallow_the_warning_of_another(silence):
    thread = threading.Thread(target=warn, args=["No point is stable."])
    with pytest.warns(UserWarning) as caught:
        with silence():
            warn("This one is dropped.")
            thread.start()
            thread.join(0.1)
        thread.join()
    assert [str(warning.message) for warning in caught] == ["No point is stable."]


@pytest.mark.filterwarnings("error:A relative radius", "error:No point is stable")
def test_the_price_of_stability_silences_the_warnings_of_its_own_specs():
    spec = StabilitySpec(0.01, 0.6, relative=True)
    price = price_of_stability(two_peak_model(), spec, vary="radius", factors=[2], X=[[0.3]])
    assert price.value.isnan().all()


def test_a_factory_may_fit_its_outputs_in_threads():
    def factory(X, Y):
        fits = [pool.submit(fit_model, X, y, SPEC) for y in Y.T]
        return ModelListGP(*(fit.result(timeout=60) for fit in fits))

    optimizer = StableOptimizer([[0], [1]], SPEC, model_factory=factory)
    optimizer.tell(grid(8), torch.cat([grid(8), grid(8) ** 2], -1))
    with ThreadPoolExecutor(1) as pool:
        assert optimizer.model.num_outputs == 2


def take_both_locks():
    with exclusive(), ignoring():
        pass


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="It needs fork.")
def test_a_process_forked_during_another_threads_turn_does_not_wait_for_it():
    child = multiprocessing.get_context("fork").Process(target=take_both_locks, daemon=True)
    starter = threading.Thread(target=child.start)
    with exclusive(), ignoring():
        starter.start()
        starter.join()
    child.join(30)
    assert child.exitcode == 0

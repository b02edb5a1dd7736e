import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.utils.sampling import draw_sobol_samples

from botorch_stable import StabilitySpec, StableOptimizer, assess
from botorch_stable.loop import evaluation
from tests import fresh
from tests.models import fitted, unit_bounds

SPEC = StabilitySpec(0.1, 0.1)


def bowl(X):
    return -(X[:, 0] - 0.6).square()


def make(**options):
    return StableOptimizer([[0.0], [1.0]], SPEC, **{"seed": 0, **options})


def test_the_recommendation_is_checked_at_its_worst_offset():
    optimizer = StableOptimizer([[0.0], [1.0]], StabilitySpec(0.01, 0.02), seed=0, maximize=False)
    best = optimizer.run(lambda X: -bowl(X), 14, progress=False)
    assert best.x.item() == pytest.approx(0.6, abs=0.01)
    worst = best.x + assess(optimizer.model, optimizer.spec, best.x[None]).worst_offset
    assert (optimizer.X - worst).abs().min() < 0.4 * 0.02


def test_where_nothing_is_stable_it_keeps_exploring():
    optimizer = make()
    with pytest.warns(UserWarning, match="No point is stable"):
        best = optimizer.run(lambda X: 5 * X[:, 0], 18, progress=False)
    assert not best.confident
    assert torch.pdist(optimizer.X).min() > 1e-4


def test_it_starts_with_sobol_counts_told_points_and_is_repeatable():
    design = draw_sobol_samples(unit_bounds(1), 8, 1, seed=0)[:, 0]
    optimizer, resumed = make(), make()
    torch.testing.assert_close(torch.cat([optimizer.ask(3), optimizer.ask(5)]), design)
    optimizer.tell(design, bowl(design))
    resumed.tell(design[:5], bowl(design[:5]))
    torch.testing.assert_close(rest := resumed.ask(3), design[5:])
    resumed.tell(rest, bowl(rest))
    torch.testing.assert_close(optimizer.ask(), resumed.ask())


def test_pending_points_can_be_told_rounded_or_abandoned():
    optimizer = make(n_initial=4)
    X = optimizer.ask(4)
    optimizer.tell(X.round(decimals=3).numpy(), bowl(X).tolist())
    batch = torch.cat([optimizer.ask(2), optimizer.ask(2)])
    assert torch.equal(optimizer.X_pending, batch)
    assert torch.pdist(batch).min() > 0.005
    optimizer.abandon(batch[0])
    optimizer.tell(batch[1].tolist(), 0.0)
    assert torch.equal(optimizer.X_pending, batch[2:])
    optimizer.abandon()
    with pytest.raises(ValueError, match="not pending"):
        optimizer.abandon(batch)


def test_known_noise_and_a_model_factory():
    seen = []

    def factory(X, Y, Yvar):
        seen.append(Yvar)
        return fitted(X, Y, train_Yvar=Yvar)

    optimizer = make(model_factory=factory)
    best = optimizer.run(lambda X: (bowl(X).numpy(), 1e-5), 10, progress=False)
    assert best.x.item() == pytest.approx(0.6, abs=0.07)
    assert seen[-1].tolist() == [[1e-5]] * 10
    with pytest.raises(ValueError, match="every evaluation"):
        optimizer.tell([0.5], 0.0)


@pytest.mark.parametrize(
    ("fault", "q"), [(RuntimeError, 3), (KeyboardInterrupt, 3), (ValueError, 1)]
)
def test_a_failure_loses_nothing_and_the_run_continues(fault, q):
    finished, failed = [], []

    def flaky(X):
        if len(finished) == 7 and not failed:
            failed.append(X)
            if fault is ValueError:
                return np.array([np.nan])
            raise fault
        finished.append(X)
        return bowl(X)

    optimizer = make(n_initial=6)
    with pytest.raises(fault):
        optimizer.run(flaky, 12, q=q, progress=False)
    assert torch.equal(optimizer.X, torch.cat(finished))
    assert len(optimizer.X_pending) == 0
    assert optimizer.run(flaky, 12, q=q, progress=False).confident
    assert torch.equal(optimizer.X, torch.cat(finished))
    assert len(finished) == 12


def test_tell_keeps_the_finite_rows():
    optimizer = make()
    with pytest.raises(ValueError, match=r"NaN or infinite at \[\[0.2\]\]"):
        optimizer.tell([0.1, 0.2, 0.3], [1.0, np.nan, 3.0])
    assert optimizer.Y.tolist() == [[1.0], [3.0]]


@pytest.fixture(scope="module", params=["threads", "dask"])
def executor(request):
    with ThreadPoolExecutor(2) if request.param == "threads" else fresh.dask_executor() as pool:
        yield pool


def test_a_failed_evaluation_on_an_executor_loses_none_of_the_others(executor):
    def flaky(X):
        if X[0, 0] < 0.25:
            raise OSError("the rig is down")
        return -((X[:, 0] - 0.6) ** 2)

    optimizer = make()
    with pytest.raises(OSError, match="rig is down") as caught:
        optimizer.run(flaky, 12, q=4, executor=executor, progress=False)
    assert "f failed on the 1 x d tensor [[0." in caught.value.__notes__[-2]
    assert len(optimizer.X) == 3  # One of four Sobol points is in each quarter.
    best = optimizer.run(
        lambda X: -((X[:, 0] - 0.6) ** 2), 12, q=4, executor=executor, progress=False
    )
    torch.testing.assert_close(optimizer.Y[:, 0], bowl(optimizer.X))
    assert best.x.item() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_can_be_turned_off(progress, capsys):
    make().run(bowl, 8, progress=progress)
    assert ("8/8" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: StableOptimizer([0, 1], SPEC), "2 x d"),
        (lambda: StableOptimizer([[0], [0]], SPEC), "constant input"),
        (lambda: StableOptimizer([[0], [1]], StabilitySpec(1, [1, 1])), "2 entries"),
        (lambda: make().tell([[np.nan]], [1]), "NaN"),
        (lambda: make().tell([[0.1], [0.2]], [1]), "one number for each"),
        (lambda: make().tell([[0.1]], [1], -1), "not negative"),
        (lambda: make().run(bowl, 0), "budget"),
        (lambda: make().recommend(), "no observations"),
    ],
)
def test_bad_input(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_an_interrupt_keeps_the_evaluations_that_were_running():
    started, release = threading.Barrier(2), threading.Event()

    def f(X):
        started.wait(timeout=30)
        if X[0, 0] < 0.5:  # One of two Sobol points is in each half.
            raise KeyboardInterrupt
        release.wait(timeout=30)
        return bowl(X)

    optimizer = make()
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_: release.set()  # It says that it is waiting.
        with pytest.raises(KeyboardInterrupt):
            optimizer.run(f, 8, q=2, executor=pool, progress=False)
    assert release.is_set()
    assert optimizer.X.gt(0.5).tolist() == [[True]]


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_answer_does_not_depend_on_the_unit_of_the_output(scale):
    X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
    optimizer = StableOptimizer([[0], [1]], StabilitySpec(0.072 * scale, 0.05), seed=np.int64(1))
    optimizer.tell(X, scale * X**2)
    best = optimizer.recommend()
    assert (best.x.item(), best.confident) == (pytest.approx(9 / 14), True)
    assert 0 <= optimizer.ask() <= 1


@pytest.mark.parametrize(
    "options",
    [{"acquisition": "UCBSG"}, {"acquisition": LogExpectedImprovement}, {"maximize": "min"}],
)
def test_a_bad_setting_is_refused_before_any_evaluation(options):
    with pytest.raises(TypeError, match=f"{next(iter(options))} must be"):
        StableOptimizer([[0], [1]], SPEC, **options)


def test_likely_slips_are_named():
    with pytest.warns(UserWarning, match=r"inputs \[1\] is wider"):
        StableOptimizer([[0, 0], [100, 1]], StabilitySpec(1, 5))
    with pytest.warns(UserWarning, match="For 5%, give 0.05"):
        StabilitySpec(1, [5, 5], relative=[False, True])
    with pytest.raises(TypeError, match="returned None"):
        make().run(lambda X: None, 8, progress=False)


def test_an_interrupt_keeps_a_batch_on_any_executor(executor, monkeypatch):
    def interrupted_once(futures):
        monkeypatch.undo()
        raise KeyboardInterrupt

    def slow(X):
        time.sleep(0.5)
        return -((X[:, 0] - 0.6) ** 2)

    # One task first, so that the workers exist and start the batch at once.
    executor.submit(abs, 1).result()
    monkeypatch.setattr(
        evaluation, "as_completed", lambda f: time.sleep(0.2) or interrupted_once(f)
    )
    optimizer = make()
    with warnings.catch_warnings(action="ignore"), pytest.raises(KeyboardInterrupt):
        optimizer.run(slow, 8, q=2, executor=executor, progress=False)
    assert len(optimizer.X) == 2

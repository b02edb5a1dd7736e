"""The models of a run's history: a full fit for answers, and a quicker one for searching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.models.model import Model

from botorch_stable._tensors import seeded
from botorch_stable.fitting.model import fit_model, with_labels
from botorch_stable.fitting.reuse import extended
from botorch_stable.loop.history import History
from botorch_stable.space.search_space import SearchSpace
from botorch_stable.stability.spec import StabilitySpec

# One fit serves at most this many steps, and only while the rows grow by less than a tenth.
_STEPS = 5


@dataclass(frozen=True)
class Models:
    """Each depends on the history alone, so a resumed run goes on as it would have.

    Attributes:
        fits: Those made so far, by their counts of results and failures. It is only a cache.
    """

    history: History
    space: SearchSpace
    spec: StabilitySpec
    objective: int | list[int]
    exact_inputs: bool
    factory: Callable[..., Model] | None
    seed: int
    fits: dict[tuple[int, int], Model]

    def full(self) -> Model:
        """Return the model that is fitted to everything."""
        history = self.history
        if not history.complete.any():
            failures = len(history.failed) + len(history.X)
            cause = f"All {failures} evaluations failed." if failures else "Call tell or run first."
            raise ValueError(f"There are no observations to fit a model to. {cause}")
        return self._of_first(len(history.X))

    def quick(self) -> Model:
        """Return a recent fit with the later results added, unless one of those surprises it."""
        history, rows = self.history, self._recent
        # Under unrecorded drift, each row needs a correction that only a fit can make.
        can_extend = self.factory is None and self.exact_inputs and history.complete[:rows].any()
        if rows == len(history.X) or not can_extend:
            return self.full()
        noise = None if history.Yvar is None else history.Yvar[rows:]
        model = extended(self._of_first(rows), history.X[rows:], history.Y[rows:], noise)
        return self.full() if model is None else self._labelled(model)

    @property
    def _recent(self) -> int:
        n = len(self.history.X)
        return n - n % min(max(n // 10, 1), _STEPS)

    def _of_first(self, rows: int) -> Model:
        failures = len(self.history.failed)
        for stale in self.fits.keys() - {(self._recent, failures), (len(self.history.X), failures)}:
            del self.fits[stale]
        if (rows, failures) not in self.fits:
            with seeded(self.seed), torch.enable_grad():
                self.fits[rows, failures] = self._fit(rows)
        return self.fits[rows, failures]

    def _fit(self, rows: int) -> Model:
        history = self.history
        if self.factory is not None:
            parts = (history.X, history.Y, history.Yvar)
            return self.factory(*(part[history.complete] for part in parts if part is not None))
        no_result = history.Y.new_full((len(history.failed), history.Y.shape[-1]), torch.nan)
        model = fit_model(
            torch.cat([history.X[:rows], history.failed]),
            torch.cat([history.Y[:rows], no_result]),
            self.spec,
            bounds=self.space.bounds,
            Yvar=None if history.Yvar is None else torch.cat([history.Yvar[:rows], no_result]),
            log_dims=self.space.log_dims,
            cat_dims=self.space.categories,
            objective=self.objective,
            exact_inputs=self.exact_inputs,
        )
        return self._labelled(model)

    def _labelled(self, model: Model) -> Model:
        return with_labels(model, self.history.input_labels, self.history.output_labels)

"""The models of a run's record: a full fit for answers, and a quicker one for searching."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_stable._tensors import seeded
from botorch_stable.data.record import Record
from botorch_stable.fitting.model import fit_record
from botorch_stable.fitting.reuse import can_extend, count_expected, extended
from botorch_stable.gp.settings import Repeats
from botorch_stable.loop.problem import Problem

# One fit serves at most this many steps, and only while the rows grow by less than a tenth.
_STEPS = 5
# Exact outputs have no noise to learn, so their fit serves until the rows grow by this factor, or
# for the square of that many steps.
_GROWTH = 1.25


@dataclass(frozen=True)
class Models:
    """Each model depends on the record alone, so a resumed run goes on as it would have.

    Attributes:
        fits: Those made so far, by their counts of results and failures, and then the output if
            only one was fitted. It is only a cache.
    """

    problem: Problem
    record: Record
    fits: dict[tuple[int, ...], Model]

    @property
    def usable_rows(self) -> int:
        """How many rows the model of each output that counts can be fitted to, at least."""
        counted = self.record.of_outputs(self.problem.counted)
        return (
            counted.fewest_values
            if self.problem.model_factory is None
            else int(counted.is_complete.sum())
        )

    @cached_property
    def are_exact(self) -> bool:
        """Whether the repeats of every output that counts agree, or its noise is stated as 0."""
        X, Y = self.record.results.X, self.record.results.Y

        def is_exact(index: int) -> bool:
            y, has = Y[:, index], Y[:, index].isfinite()
            return bool(has.any()) and (
                self.problem.noise.get(index) == 0 or Repeats.of(X[has], y[has]).agree
            )

        return len(X) > 1 and all(map(is_exact, self.problem.counted))

    def full(self) -> Model:
        """Return the model that is fitted to everything."""
        if not self.usable_rows:
            count = len(self.record.X)
            cause = f"All {count} evaluations failed." if count else "Call tell or run first."
            if not count and len(self.record.pending):
                cause = "Every run is pending: tell their results, or abandon them."
            if self.record.has_result.any():
                labels, is_blank = self.record.output_labels, self.record.Y.isnan().any(0)
                names = [labels[i] if labels else i for i in self.problem.counted if is_blank[i]]
                cause = f"Every run lacks one of the outputs {names}, which all count: tell those."
            raise ValueError(f"There are no observations to fit a model to. {cause}")
        return self._of_first(len(self.record.results.X))

    def quick(self) -> Model:
        """Return a recent fit with the later results added, refitting any output they surprise."""
        results, rows = self.record.results, self._recent
        # Under unrecorded drift, each row needs a correction that only a fit can make.
        can_reuse = self.problem.model_factory is None and self.problem.exact_inputs
        can_reuse &= results.of_outputs(self.problem.counted).select(slice(rows)).fewest_values > 0
        if rows == len(results.X) or not can_reuse:
            return self.full()
        parts = dict(enumerate(_parts(self._of_first(rows))))
        for index in self.problem.counted:
            parts[index] = self._up_to_date(parts, index, rows)
        return self._fit(len(results.X), parts)

    def _up_to_date(self, parts: dict[int, Model], index: int, rows: int) -> Model:
        """Add the results after the first ``rows`` to one part, with a refit at each surprise."""
        model, others = parts[index], {i: part for i, part in parts.items() if i != index}
        variances = self.record.results.variances(index)
        while len((later := self.record.results.select(slice(rows, None))).X):
            y, noise = later.Y[:, index], None if variances is None else variances[rows:]
            expected = count_expected(model, later.X, y) if can_extend(model) else len(y) - 1
            if expected == len(y):
                return extended(model, later.X, y, noise)
            rows += expected + 1
            if (key := (rows, len(self.record.X_failed), index)) not in self.fits:
                self.fits[key] = _parts(self._fit(rows, others))[index]
            model = self.fits[key]
        return model

    def after(self, runs: int) -> Models:
        """Return the models as they were after the first so many runs."""
        if runs == len(self.record.X):
            return self
        # With a cache of their own, which may drop the fits that these still need.
        return replace(self, record=self.record.select(slice(runs)), fits=dict(self.fits))

    @property
    def _recent(self) -> int:
        """How many of the results the latest scheduled fit has."""
        n = len(self.record.results.X)
        if self.are_exact:
            return max(math.ceil(_GROWTH ** math.floor(math.log(n, _GROWTH))), n - n % _STEPS**2)
        return n - n % min(max(n // 10, 1), _STEPS)

    def _of_first(self, rows: int) -> Model:
        """Return the fit of the first ``rows`` results and all the failures."""
        results, failures = len(self.record.results.X), len(self.record.X_failed)
        for old in [*self.fits]:
            is_needed = (
                old[0] in (self._recent, results) if len(old) == 2 else old[0] > self._recent
            )
            if old[1] != failures or not is_needed:
                del self.fits[old]
        if (key := (rows, failures)) not in self.fits:
            self.fits[key] = self._fit(rows)
        return self.fits[key]

    def _fit(self, rows: int, ready: Mapping[int, Model] | None = None) -> Model:
        factory = self.problem.model_factory
        with seeded(self.problem.seed), torch.enable_grad():
            model = factory(*self._complete_rows()) if factory else self._fit_default(rows, ready)
        if self.record.counted:  # Whoever is handed the model must be overruled too.
            vars(model)["confirmations"] = self.problem.spec, self.record.counted
        return model

    def _fit_default(self, rows: int, ready: Mapping[int, Model] | None) -> Model:
        has_result = self.record.has_result
        record = self.record.select(~has_result | (has_result.cumsum(0) <= rows))
        space, objectives = self.problem.space.probing, self.problem.objectives
        return fit_record(
            record,
            self.problem.resolved,
            objectives,
            bounds=space.bounds,
            log_dims=space.log_dims,
            cat_dims=space.categories,
            exact_inputs=self.problem.exact_inputs,
            ready=ready,
            noise=self.problem.noise,
        )

    def _complete_rows(self) -> list[Tensor]:
        """Return the points, outcomes and any variances to give a user's factory."""
        complete = self.record.select(self.record.of_outputs(self.problem.counted).is_complete)
        # A user's model cannot take the blanks of an unused output, so they get its mean.
        parts = (part for part in (complete.Y, complete.Yvar) if part is not None)
        return [complete.X, *(p.where(p.isfinite(), p.nanmean(0).nan_to_num()) for p in parts)]


def _parts(model: Model) -> list[Model]:
    return [*model.models] if isinstance(model, ModelListGP) else [model]

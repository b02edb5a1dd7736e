"""The paper's three figures."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.methods import METHODS
from benchmarks.methods.loop import fit
from benchmarks.methods.paper import PAPERS_SCORE
from benchmarks.store import Run
from benchmarks.suites.reliability import checkpoints
from botorch_stable import DerivativeScore
from botorch_stable.test_functions import SixBumps

Runs = dict[str, list[Run]]
ORDER, THRESHOLD = PAPERS_SCORE["order"], PAPERS_SCORE["threshold"]
BLUE, VERMILION = "#0072B2", "#D55E00"
# In the order of the table, and the same as in the reliability plot where a method is in both.
COLOURS = ["#E69F00", VERMILION, "#56B4E9", "#555555", BLUE]


def regions() -> Figure:
    f, x = SixBumps(), torch.linspace(0, 1, 1001, dtype=torch.float64, requires_grad=True)
    derivatives = [f.evaluate_true(x[:, None])]
    for _ in range(ORDER):
        derivatives += torch.autograd.grad(derivatives[-1].sum(), x, create_graph=True)
    value, *terms = (
        (f.spec.radius**q / math.factorial(q) * d).detach().numpy()
        for q, d in enumerate(derivatives)
    )
    x = x.detach()
    broken = (f.worst_change(x[:, None]) > f.spec.max_change).numpy()
    panels = [
        ("The function", value, np.zeros_like(broken)),
        (f"Shaded: changes by over A = {f.spec.max_change}", value, broken),
        (
            f"Shaded: a term is over {THRESHOLD}",
            value,
            np.abs(terms).max(0) > THRESHOLD,
        ),
        *((f"Taylor term of order {q}", t, abs(t) > THRESHOLD) for q, t in enumerate(terms, 1)),
    ]
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    for ax, (title, y, shaded) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        ax.plot(x, y, color=BLUE)
        ax.fill_between(x, 0, 1, where=shaded, color="0.85", transform=ax.get_xaxis_transform())
        ax.set(title=title, xlabel="x", ylabel="f" if y is value else "B^q / q! D^q f", xlim=(0, 1))
    return figure


def convergence(runs: Runs) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for (method, records), colour, marker in zip(runs.items(), COLOURS, "osx+d", strict=True):
        answers = [*map(checkpoints, records)]
        earned = np.mean([[a["value"] * a["holds"] for a in own.values()] for own in answers], 0)
        label = METHODS[method].label
        ax.plot([*answers[0]], earned, marker=marker, color=colour, label=label)
    ax.axhline(SixBumps().stable_value, color="0.6", linestyle=":", label="Stable optimum")
    ax.set(xlabel="Evaluations", ylabel="Mean recommended value (0 if unstable)")
    figure.legend(loc="outside right upper")
    return figure


def _values_and_gains(run: Run) -> np.ndarray:
    """As in the paper, stable gains are scored afterwards, by the model of all the observations."""
    f, X = SixBumps(), torch.tensor(run["settings"], dtype=torch.float64)
    score = DerivativeScore(fit(X, f(X), f.bounds), f.spec, **PAPERS_SCORE)
    return torch.stack([f(X), f(X) * score(X)]).numpy(force=True)


def gains(runs: Runs) -> Figure:
    figure = Figure(figsize=(12, 7), layout="constrained")
    shown = ("eisg", "ucbsg", "default")
    for ax, method in zip(figure.subplots(len(shown), sharex=True), shown, strict=True):
        value, gain = np.stack([*map(_values_and_gains, runs[method])], 1)
        boxes = (value, "Value", -0.2, BLUE), (gain, "Stable gain", 0.2, VERMILION)
        for values, label, shift, colour in boxes:
            ax.boxplot(
                values,
                positions=np.arange(1, values.shape[1] + 1) + shift,
                widths=0.35,
                patch_artist=True,
                showfliers=False,
                manage_ticks=False,
                boxprops={"facecolor": (colour, 0.35), "edgecolor": colour},
                whiskerprops={"color": colour},
                capprops={"color": colour},
                medianprops={"color": colour, "linewidth": 2},
                label=label if method == shown[0] else None,
            )
        ax.set(title=METHODS[method].label, ylabel="At the point evaluated")
    ax.set_xlabel("Evaluation")
    figure.legend(loc="outside upper right", ncols=2)
    return figure

"""What a run says of itself: on its progress bar, and when it ends."""

from __future__ import annotations

from botorch_stable.optim.selection import Recommendation
from botorch_stable.optim.stopping import SMALL, Stopping


def status(stopping: Stopping) -> str:
    """Put the latest review in a few words."""
    if not stopping.schedule:
        return ""
    _, answer, chance = stopping.closing().review or stopping.review(stopping.schedule[-1])
    if answer is None:
        return "nothing is known to hold yet"
    return (
        f"best {answer.value:.5g}, holds with probability {answer.probability:.3f}, "
        f"chance of better {chance:.2f}"
    )


def why_it_ended(stopping: Stopping, answer: Recommendation, budget: int) -> str:
    """Say whether the rule or the budget ended a run, and how far it had come."""
    is_done, _, review = stopping.closing()
    within = stopping.within if isinstance(stopping.within, str) else f"{stopping.within:g}"
    spent = f"The budget of {budget} is spent"
    if not answer.confident:
        return f"{spent}, and no point is known to hold."
    chance = (review or stopping.review_now()).chance
    better = f"the chance of a point that holds and is better by more than {within} is {chance:.2f}"
    if is_done:
        count = len(stopping.record.X)
        return f"Done after {count} evaluations: the answer passed its checks, and {better}."
    if chance <= SMALL:
        return f"{spent}. Now {better}, but it takes a few more evaluations to confirm that."
    return f"{spent}, and {better}. Raise the budget to go on."

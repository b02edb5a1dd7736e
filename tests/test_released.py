"""Every released name and signature. The interface may grow, but no working call may break.

released_interface.json gives, by public module and name, a signature, a record's fields in order,
or "attribute". In a name, `return` stands for the class that the function is annotated to return.
Add to it at each release. Changing or removing an entry breaks someone's code.
"""

import dataclasses
import importlib
import inspect
import json
import math
from pathlib import Path

import pytest
import torch

from botorch_stable import DerivativeScore, LogEISG, StabilitySpec, StableOptimizer, assess
from botorch_stable.analysis import drift_margin
from botorch_stable.test_functions import SixBumps
from botorch_stable.theory import IsotropicKernel, TaylorBound
from tests.models import two_peak_model

pytestmark = pytest.mark.quick

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text("utf-8"))
DEFAULTS = {"inf": math.inf, "torch": torch, "LogEISG": LogEISG}


def function(signature):
    return eval(f"lambda {signature[1:-1]}: None", dict(DEFAULTS))


def parameters(item):
    """Name each parameter, and the variadic ones by their stars: no caller can name those."""
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    listed = inspect.signature(item).parameters.values()
    return {stars.get(p.kind, p.name): p for p in listed if p.name != "self"}


def signature_breaks(old, new):
    for position, (name, was) in enumerate(old.items()):
        if (now := new.get(name)) is None:
            yield f"{was} is gone"
        elif now.kind not in (was.kind, now.POSITIONAL_OR_KEYWORD):
            yield f"{name} is now {now.kind.description}"
        elif was.kind is was.POSITIONAL_OR_KEYWORD and list(new).index(name) != position:
            yield f"{name} has moved"
        elif was.default is not was.empty and repr(now.default) != repr(was.default):
            yield f"{name} no longer defaults to {was.default!r}"
    for name, now in new.items():
        if name not in (*old, "*", "**") and now.default is now.empty:
            yield f"{name} is new and required"


def breaks(item, path, released):
    """List what has broken in the member of `item` that the dotted `path` leads to."""
    for step in filter(None, path.split(".")):
        if step == "return":  # The other annotations need not resolve at run time.
            kind = inspect.signature(item).return_annotation
            if isinstance(kind, str):  # A released call gets the first kind of a union.
                kind = eval(kind.split(" | ")[0], inspect.unwrap(item).__globals__)
            item = kind
        elif hasattr(item, step):
            item = getattr(item, step)
        else:
            return [f"{step} is gone"]
    if isinstance(released, list):
        fields = [field.name for field in dataclasses.fields(item)]
        return [] if fields[: len(released)] == released else [f"the fields are now {fields}"]
    if released == "attribute":
        return ["it is now a method"] if callable(item) else []
    if not callable(item):
        return ["it is no longer callable"]
    return list(signature_breaks(parameters(function(released)), parameters(item)))


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_interface_holds(name):
    module, entries = importlib.import_module(name), RELEASED[name]
    assert {path.split(".")[0] for path in entries} <= set(module.__all__)
    found = {path: breaks(module, path, released) for path, released in entries.items()}
    assert {path: reasons for path, reasons in found.items() if reasons} == {}


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("gp.derivatives", "DerivativeGP"),
        ("gp.reader", "Reading Selection extends read"),
        ("stability.derivative_score", "DerivativeScore"),
        ("stability.assessment", "Assessment RequirementResult"),
        ("optim.selection", "Recommendation"),
        ("optim.front_selection", "Front"),
        ("ax.results", "StableParameterization StableTradeOff"),
    ],
)
def test_names_stay_where_an_inner_module_exported_them_or_the_reference_shows_them(module, names):
    found = importlib.import_module(f"botorch_stable.{module}")
    assert [name for name in names.split() if not hasattr(found, name)] == []


def test_the_released_attributes_of_instances_hold():
    spec = StabilitySpec(0.2, 0.05)
    for instance, names in [
        (spec, "max_change radius shape side relative limits coverage unit_offsets"),
        (
            StableOptimizer([[0.0], [1.0]], spec),
            "bounds spec maximize objective constraints ref_point",
        ),
        (drift_margin(two_peak_model(), spec, [0.75]), "radius alone binding reason"),
        (
            assess(two_peak_model(), spec, [[0.75]]).requirements["max_change of the output"],
            "output probability worst worst_offset room_used",
        ),
        (DerivativeScore(two_peak_model(), spec), "order threshold"),
        (IsotropicKernel(1.0), "lengthscale nu"),
        (TaylorBound(IsotropicKernel(1.0), radius=0.1, diameter=1.0, dim=1, norm=1.0), "log_sup"),
        (SixBumps(), "stable_optimizer optimal_value optimizers noise_std"),
    ]:
        assert [name for name in names.split() if not hasattr(instance, name)] == []


@pytest.mark.parametrize(
    ("now", "reason"),
    [
        ("(a, b, c=1, *, d=2, **options)", None),
        ("(a, b, c=1, e=3, *, d=2, **options)", None),
        ("(a, b, c=1, *, e=3, d=2, **options)", None),
        ("(a, b=0, c=1, d=2, **keywords)", None),
        ("(a, b, e=1, *, d=2, **options)", "c=1 is gone"),
        ("(a, b, c=1, **options)", "d=2 is gone"),
        ("(a, b, c=1, *, d=2)", "**options is gone"),
        ("(b, a, c=1, *, d=2, **options)", "a has moved"),
        ("(a, b, e=3, c=1, *, d=2, **options)", "c has moved"),
        ("(a, b, *, c=1, d=2, **options)", "c is now keyword-only"),
        ("(a, /, b, c=1, *, d=2, **options)", "a is now positional-only"),
        ("(a, b, c=1, *, d=3, **options)", "d no longer defaults to 2"),
        ("(a, b, c, *, d=2, **options)", "c no longer defaults to 1"),
        ("(a, b, c=1, *, d=2, e, **options)", "e is new and required"),
    ],
)
def test_a_signature_may_only_grow(now, reason):
    found = breaks(function(now), "", "(a, b, c=1, *, d=2, **options)")
    assert reason in found if reason else not found


@pytest.mark.parametrize(
    ("fields", "broken"),
    [("x y", False), ("x y z", False), ("x", True), ("x z", True), ("y x", True), ("x z y", True)],
)
def test_a_record_may_only_grow_at_its_end(fields, broken):
    def make() -> dataclasses.make_dataclass("Record", fields.split()): ...

    assert bool(breaks(make, "return", ["x", "y"])) == broken


@pytest.mark.parametrize(
    ("members", "broken"),
    [
        ({"size": property(), "run": lambda self: 0, "new": 0}, []),
        ({"run": lambda self: 0}, ["size"]),
        ({"size": lambda self: 0, "run": property()}, ["size", "run"]),
    ],
)
def test_names_may_only_be_added(members, broken):
    kind, released = type("Kind", (), members), {"size": "attribute", "run": "()"}
    assert [name for name in released if breaks(kind, name, released[name])] == broken

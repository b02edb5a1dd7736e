"""The layout that docs/architecture.md describes."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import botorch_stable

PACKAGE = Path(botorch_stable.__file__).parent
FILES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]
FILES.remove(Path("__init__.py"))
LAYERS = [
    {"_warnings"},
    {"_labels"},
    {"_tensors", "_upstream"},
    {"gp"},
    {"fitting"},
    {"stability"},
    {"theory"},
    {"acquisition"},
    {"space"},
    {"optim"},
    {"loop"},
    {"analysis"},
    {"ax", "plot", "test_functions"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODEL_PARTS = {"covar_module", "mean_module", "likelihood", "train_inputs", "train_targets"}
MODEL_PARTS |= {"input_transform", "outcome_transform"}


def nodes(path):
    return ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer(path):
    return path.parts[0].removesuffix(".py")


def test_imports_point_one_way():
    upward = [
        (path, name)
        for path in FILES
        for name in imports(path)
        if name[0] == "botorch_stable"
        and name[1] != layer(path)
        and HEIGHT[name[1]] >= HEIGHT[layer(path)]
    ]
    assert upward == []


@pytest.mark.parametrize(("library", "owner"), [("ax", "ax"), ("matplotlib", "plot")])
def test_only_its_edge_imports_an_extra(library, owner):
    assert {layer(path) for path in FILES for name in imports(path) if name[0] == library} == {
        owner
    }


def test_only_the_reader_and_the_builders_look_inside_a_model():
    lookers = {
        path.as_posix()
        for path in FILES
        for node in nodes(path)
        if isinstance(node, ast.Attribute) and node.attr in MODEL_PARTS
    }
    assert {p for p in lookers if not p.startswith("gp/reader/")} <= {
        "fitting/stationary.py",
        "gp/rough.py",
        "ax/model.py",
    }


def test_private_upstream_names_are_imported_in_one_place():
    users = {
        path.name
        for path in FILES
        for name in imports(path)
        if name[0] not in ("botorch_stable", "__future__") and any(part[0] == "_" for part in name)
    }
    assert users <= {"_upstream.py"}


def test_the_core_needs_no_extra():
    code = (
        "import sys; sys.modules.update(ax=None, matplotlib=None, pandas=None);"
        "import botorch_stable.analysis, botorch_stable.theory, botorch_stable.test_functions"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent).returncode == 0

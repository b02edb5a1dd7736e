"""The layout that docs/architecture.md describes."""

import ast
import functools
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import botorch_stable
from tests import fresh

pytestmark = pytest.mark.quick

PACKAGE = Path(botorch_stable.__file__).parent
FILES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]
FILES.remove(Path("__init__.py"))
LAYERS = [
    {"_locks"},
    {"_moved", "_tensors", "_upstream", "_warnings"},
    {"data"},
    {"tolerance"},
    {"confirmation", "space"},
    {"gp"},
    {"fitting"},
    {"stability"},
    {"theory"},
    {"acquisition"},
    {"optim"},
    {"loop"},
    {"analysis"},
    {"ax", "plot", "test_functions"},
    {"campaign"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODEL_PARTS = {"covar_module", "mean_module", "likelihood", "train_inputs", "train_targets"}
MODEL_PARTS |= {"input_transform", "outcome_transform"}


@functools.cache
def nodes(path):
    return [*ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8")))]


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


def check_for_circles(imported):
    """Among the files and sub-packages of each folder. `imported` holds pairs of dotted paths."""
    graph = defaultdict(set)
    for source, target in imported:
        depth = 1 + sum(source[: i + 1] == target[: i + 1] for i in range(len(source)))
        if depth <= min(len(source), len(target)):
            graph[*source[:depth]].add((*target[:depth],))
    TopologicalSorter(graph).prepare()


def test_no_folder_has_an_import_circle():
    check_for_circles(
        (["botorch_stable", *path.with_suffix("").parts], name)
        for path in FILES
        for name in imports(path)
        if name[0] == "botorch_stable"
    )


@pytest.mark.parametrize("pairs", ["a.x>a.y a.y>a.z a.z>a.x", "a.p.x>a.q.x a.q.y>a.p.y"])
def test_a_circle_of_files_or_of_sub_packages_is_found(pairs):
    with pytest.raises(CycleError):
        check_for_circles([end.split(".") for end in pair.split(">")] for pair in pairs.split())


def test_private_members_are_read_only_in_the_file_that_defines_them():
    reads = []
    for path in FILES:
        if path.name == "_upstream.py" or layer(path) == "test_functions":
            continue
        members = [node for node in nodes(path) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in members if ast.unparse(node.value) in ("self", "super()")}
        own |= {node.name for node in nodes(path) if isinstance(node, ast.FunctionDef)}
        private = {node.attr for node in members if re.fullmatch(r"_[^_].*", node.attr)}
        reads += [(path, name) for name in private - own - {"_replace"}]
    assert reads == []


def test_nothing_asks_for_the_type_of_a_criterion_or_a_jump():
    kinds = r"BoundedChange|Limits|PiecewiseProcess"
    sources = {path: (PACKAGE / path).read_text(encoding="utf-8") for path in FILES}
    assert [p for p, s in sources.items() if re.search(rf"isinstance\(.*\b({kinds})\b", s)] == []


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
        "gp/default/blank.py",
        "gp/default/model.py",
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


@pytest.mark.parametrize(
    "part",
    [*sorted(name for name in HEIGHT if name[0] != "_"), "architecture", "released", "saved"],
)
def test_every_part_has_a_quick_test(part):
    tests = Path(__file__).parent
    files = [*tests.glob(f"test_{part}.py"), *tests.glob(f"{part}/test_*.py")]
    mark = re.compile(r"^(@|pytestmark = \[?\s*)pytest\.mark\.quick", re.M)
    assert any(mark.search(path.read_text(encoding="utf-8")) for path in files)


def test_the_core_needs_no_extra():
    code = "import botorch_stable.analysis, botorch_stable.theory, botorch_stable.test_functions"
    fresh.run(code, without=["ax", "matplotlib"])

"""The examples run, the links lead somewhere, and the reference is whole."""

import ast
import dataclasses
import importlib
import inspect
import re
import warnings
from pathlib import Path

import pytest
import torch
from sphinx.ext.napoleon import GoogleDocstring

from benchmarks import demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(code):
    names = {"__name__": "example"}
    torch.manual_seed(0)
    for block in code:
        exec(block, names)
    return names


@pytest.mark.parametrize(("index", "answer"), [(0, 190), (1, 0.8)])
def test_each_example_in_the_readme_is_complete_quiet_and_right(
    index, answer, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    block = blocks(PAGES[0])[index]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = run([block])["best"]
    assert [str(warning.message) for warning in caught] == []
    assert (best.x.item(), best.confident) == (pytest.approx(answer, rel=0.003), True)
    if index == 0:
        assert f"  # {capsys.readouterr().out}" in block and (tmp_path / "glue.html").exists()


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p) and p.name != "ax.md"], ids=lambda p: p.name
)
def test_examples_run_without_a_warning_from_us(page, tmp_path, monkeypatch):
    """The README and the guide to Ax have tests of their own."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        run(blocks(page))
    assert [str(w.message) for w in caught if "No point is stable" in str(w.message)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("suffix", ["", ".analysis", ".ax", ".plot", ".test_functions", ".theory"])
def test_the_reference_has_every_name_and_the_records_that_it_returns(suffix):
    module = importlib.import_module("botorch_stable" + suffix)
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    for name in module.__all__:
        assert text.count(f":: {module.__name__}.{name}\n") == 1
        item = inspect.unwrap(getattr(module, name))
        for word in re.findall(r"\w+", getattr(item, "__annotations__", {}).get("return", "")):
            if dataclasses.is_dataclass(item.__globals__.get(word)) and word not in module.__all__:
                assert f".{word}()" in text


def test_no_sentence_in_a_docstring_passes_for_a_return_type():
    """Sphinx takes whatever stands before a colon, in the first line of Returns, for one."""
    for path in (ROOT / "botorch_stable").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef) and "Returns:" in (ast.get_docstring(node) or ""):
                assert ":rtype:" not in str(GoogleDocstring(ast.get_docstring(node))), node.name


def test_the_demo_shows_both_peaks(capsys):
    demo.main()
    found = re.findall(r"x = ([\d.]+), .* \((\w+)\)", capsys.readouterr().out)
    assert [(round(float(x), 2), verdict) for x, verdict in found] == [
        (0.8, "stable"),
        (0.25, "unstable"),
    ]

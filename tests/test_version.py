"""The version is written once, and the citation follows it."""

import tomllib
from pathlib import Path

import botorch_stable

ROOT = Path(__file__).parents[1]


def test_the_build_and_the_citation_have_the_packages_version():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert "version" not in build["project"]
    assert build["tool"]["setuptools"]["dynamic"]["version"]["attr"] == "botorch_stable.__version__"
    citation = (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {botorch_stable.__version__}" in citation

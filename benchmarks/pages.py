"""Put measured results into the documentation."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from benchmarks.store import Results


def write_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between ``<!-- name:start -->`` and ``<!-- name:end -->`` in a page."""
    start, end = f"<!-- {name}:start -->", f"<!-- {name}:end -->"
    content = page.read_text(encoding="utf-8")
    before, _, rest = content.partition(start)
    if content.count(start) != 1 or content.count(end) != 1 or end not in rest:
        raise ValueError(f"{page} must hold {start} and then {end}, once each. Add them.")
    after = rest.partition(end)[2]
    page.write_text(f"{before}{start}\n{text.strip()}\n{end}{after}", encoding="utf-8")


def markdown_table(titles: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    rows = [titles, ["---"] * len(titles), *lines]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def made_at(results: Results, label: Callable[[str], str] = str) -> str:
    """Say which commits made some runs, and by method if that differs."""
    commits: dict[str, set[str]] = {}
    for (method, _), runs in results.items():
        commits.setdefault(label(method), set()).update(run["commit"] for run in runs)
    methods: dict[str, list[str]] = {}
    for method, own in commits.items():
        if own:
            methods.setdefault(", ".join(sorted(own)), []).append(method)
    parts = (f"{own} for {', '.join(names)}" for own, names in methods.items())
    return (
        f"Measured at commit {'; '.join(parts if len(methods) > 1 else methods)}."
        if methods
        else ""
    )

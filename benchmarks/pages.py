"""Put measured results into the documentation."""

from pathlib import Path


def write_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between ``<!-- name:start -->`` and ``<!-- name:end -->`` in a page."""
    start, end = f"<!-- {name}:start -->", f"<!-- {name}:end -->"
    content = page.read_text(encoding="utf-8")
    before, _, rest = content.partition(start)
    if content.count(start) != 1 or content.count(end) != 1 or end not in rest:
        raise ValueError(f"{page} must hold {start} and then {end}, once each. Add them.")
    after = rest.partition(end)[2]
    page.write_text(f"{before}{start}\n{text.strip()}\n{end}{after}", encoding="utf-8")


def markdown_table(titles: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [titles, ["---"] * len(titles), *lines])

"""``python -m benchmarks.speed [speed] [requirements] [scale]`` rewrites those tables."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.pages import write_section
from benchmarks.speed import requirements, scale
from benchmarks.speed.comparisons import COMPARISONS

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"


def speed_table() -> Iterator[str]:
    yield "| Measure | d, n | Ours, ms | Theirs, ms | Ours is | Target | Met |"
    yield "|---|---|---|---|---|---|---|"
    for comparison in COMPARISONS:
        for name, size, ours, theirs, target in comparison():
            if target < 1:
                result, aim = f"{theirs / ours:.1f} times faster", f"at least {1 / target:g}"
            else:
                result, aim = f"{ours / theirs:.2f} times as long", f"at most {target:g}"
            met = "yes" if ours / theirs <= target else "**no**"
            times = f"{1e3 * ours:,.1f} | {1e3 * theirs:,.1f}"
            yield f"| {name} | {size} | {times} | {result} | {aim} | {met} |"


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    tables = {"speed": speed_table, "requirements": requirements.table, "scale": scale.table}
    for name in sys.argv[1:] or tables:
        lines = []
        for line in tables[name]():
            print(line, flush=True)
            lines.append(line)
        write_section(PAGE, name, "\n".join(lines))


if __name__ == "__main__":
    main()

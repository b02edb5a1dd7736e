"""``python -m benchmarks.speed [table ...]`` rewrites the named tables, or all of them."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import torch

from benchmarks.pages import write_section
from benchmarks.speed import comparisons, requirements, scale, stopping, tables

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"


def ratios(measures: Sequence[Callable[[], Iterator[comparisons.Row]]]) -> Iterator[str]:
    yield "| Measure | d, n | This, ms | The other, ms | Ratio |"
    yield "|---|---|---|---|---|"
    for measure in measures:
        for name, size, this, other in measure():
            times = f"{1e3 * this:,.1f} | {1e3 * other:,.1f}"
            yield f"| {name} | {size} | {times} | {this / other:.3g} |"


TABLES = {
    "speed": partial(ratios, [*comparisons.COMPARISONS, tables.injections]),
    "features": partial(ratios, requirements.COMPARISONS),
    "stopping": partial(ratios, [stopping.steps]),
    "rows": tables.table,
    "scale": scale.table,
}


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or TABLES:
        lines = []
        for line in TABLES[name]():
            print(line, flush=True)
            lines.append(line)
        write_section(PAGE, name, "\n".join(lines))


if __name__ == "__main__":
    main()

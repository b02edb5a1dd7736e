"""Finished runs on disk, one JSON line each, so that a benchmark resumes where it stopped."""

import argparse
import json
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from benchmarks.pages import write_section

Run = dict[str, Any]
# The method, problem and seeds of each row of a table.
Rows = list[tuple[str, str, Sequence[int]]]

# The library's own runs take their seeds from here on. Develop on lower ones.
FIRST_SEED = 7000
SEEDS = range(FIRST_SEED, FIRST_SEED + 10)
TALLY = ["Successes", "Really holds", "Falsely confident"]


def read(path: Path) -> dict[tuple[str, int], Run]:
    """The runs in a file by problem and seed, so that one made twice counts once."""
    runs = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(run["problem"], run["seed"]): run for run in runs}


def append(path: Path, run: Mapping[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # One unbuffered write in append mode, so that lines from two processes cannot interleave.
    with path.open("ab", buffering=0) as file:
        file.write((json.dumps(run) + "\n").encode())


def run_missing(
    directory: Path, planned: Iterable[tuple[str, str, int]], run: Callable[[str, str, int], Run]
) -> int:
    """Make each planned (method, problem, seed) that is not on disk, and count the crashes."""
    crashes = 0
    for method, problem, seed in planned:
        path, label = directory / f"{method}.jsonl", f"{method} on {problem}, seed {seed}"
        if (problem, seed) in read(path):
            continue
        started = time.process_time()
        try:
            with warnings.catch_warnings(action="ignore"):
                result = run(method, problem, seed)
        except Exception:
            print(f"{label}: crashed\n{traceback.format_exc()}", flush=True)
            crashes += 1
            continue
        result["seconds"] = round(time.process_time() - started, 1)
        append(path, {"problem": problem, "seed": seed, **result})
        print(f"{label}: {result}", flush=True)
    return crashes


def finished(directory: Path, rows: Rows) -> Iterator[tuple[str, str, list[Run]]]:
    """Yield the method, problem and runs of each row that has any on disk."""
    for method, problem, seeds in rows:
        made = read(directory / f"{method}.jsonl")
        if runs := [made[problem, seed] for seed in seeds if (problem, seed) in made]:
            yield method, problem, runs


def tally(runs: list[Run]) -> list[str]:
    """Return the cells under ``TALLY``."""
    flags = [(run["success"], run["holds"], run["confident"] and not run["holds"]) for run in runs]
    return [f"{sum(column)}/{len(runs)}" for column in zip(*flags, strict=True)]


def main(
    name: str,
    description: str,
    tables: Mapping[str, Rows],
    run: Callable[[str, str, int], Run],
    table: Callable[[Path, Rows], str],
) -> None:
    """Be the command that makes the runs of some sections of docs/benchmarks.md, or writes them."""
    rows, here = [row for own in tables.values() for row in own], Path(__file__).parent
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    for column, flag in enumerate(["--methods", "--problems"]):
        choices = [*dict.fromkeys(row[column] for row in rows)]
        parser.add_argument(flag, nargs="+", choices=choices, default=choices)
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of those of the tables")
    parser.add_argument(
        "--results", type=Path, default=here / "results" / name, help="the folder to keep runs in"
    )
    parser.add_argument("--report", action="store_true", help="run nothing; write the tables")
    args = parser.parse_args()
    if args.report:
        for section, own in tables.items():
            write_section(here.parent / "docs" / "benchmarks.md", section, table(args.results, own))
        return
    torch.set_num_threads(1)
    planned = [
        (method, problem, seed)
        for method, problem, seeds in rows
        if method in args.methods and problem in args.problems
        for seed in args.seeds or seeds
    ]
    if crashes := run_missing(args.results, sorted(planned, key=lambda each: each[2]), run):
        sys.exit(f"{crashes} runs crashed and were not recorded. See the tracebacks above.")

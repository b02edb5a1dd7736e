"""Finished runs on disk, one JSON line each, so that a benchmark resumes where it stopped."""

import json
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

Run = dict[str, Any]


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

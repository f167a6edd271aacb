"""Timing, memory and Markdown tables."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def seconds(call: Callable[[], Any], repeats: int = 3, budget: float = 3.0) -> float:
    """The best of up to `repeats` runs; fewer once they have taken `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def cpu_seconds(call: Callable[[], Any], repeats: int = 3, *, warm: bool = True) -> float:
    """The least CPU time of some runs, by default after one that is not counted."""
    times = []
    for _ in range(repeats + warm):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[warm:])


def peak_mb(setup: str, statement: str) -> tuple[float, float]:
    """In a process of its own: the peak resident memory, and how much of it the statement added. NaN on Windows."""
    if sys.platform == "win32":
        return np.nan, np.nan
    code = (
        "import warnings; warnings.simplefilter('ignore')\n"
        "import os, resource, pp_linopf as lo\nfrom benchmarks import cases\n"
        f"{setup}\n"
        # A fork's peak starts at its present size, and not at its parent's peak.
        "if os.fork(): os.wait(); os._exit(0)\n"
        "peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss\n"
        f"before = peak()\n{statement}\nprint(before, peak(), flush=True)"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    before, after = (int(word) / (2**20 if sys.platform == "darwin" else 2**10) for word in output.split()[-2:])
    return after, after - before


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)

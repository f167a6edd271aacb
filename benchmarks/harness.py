"""Timing, memory and Markdown tables."""

import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

_QUICK_S, _WARM_S, _LONG_S = 0.3, 3.0, 30.0
METHOD = (
    "Every time is by the clock on the wall, and is the median of three runs, or of nine for a call under "
    f"{_QUICK_S} s. A call under {_WARM_S:.0f} s is first run once more, to warm the caches. A call over "
    f"{_LONG_S:.0f} s is run once."
)


def once(call: Callable[[], Any]) -> float:
    """The seconds of a single run."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def cpu_seconds(call: Callable[[], Any]) -> float:
    """The CPU time of a single run."""
    start = time.process_time()
    call()
    return time.process_time() - start


def median_of(measure: Callable[[], float]) -> float:
    """The median of the seconds that `measure` reports, over as many runs as `METHOD` says."""
    first = measure()
    if first > _LONG_S:
        return first
    times = [first if first > _WARM_S else measure()]
    times += [measure() for _ in range(8 if times[0] < _QUICK_S else 2)]
    return float(np.median(times))


def seconds(call: Callable[[], Any]) -> float:
    """The median seconds of a call."""
    return median_of(partial(once, call))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds of a call, and what it returns."""
    latest: deque[Any] = deque(maxlen=1)
    return seconds(lambda: latest.append(call())), latest[0]


def timed_once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of a single run, and what it returns."""
    latest: list[Any] = []
    return once(lambda: latest.append(call())), latest[0]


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

"""The memory: refusing what cannot fit before any of it is taken, and freeing each block's before the next."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pp_linopf.errors import InvalidInput

_SURELY_FITS = 20_000_000
"""So many numbers take 160 MB, and are not worth asking the system about."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(InvalidInput, MemoryError):
    """What was asked for does not fit into the memory. The message says what helps."""


def bytes_left() -> float:
    """The least that the machine, its container and a limit on this process allow. Infinite where none is known."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    page, reserved, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
    with suppress(OSError):  # Only Linux has this file.
        reserved, resident = (page * int(pages) for pages in Path("/proc/self/statm").read_text().split()[:2])
    left = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    with suppress(OSError, IndexError):  # This counts what other programs hold.
        left.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # A container without a limit says "max".
            left.append(int(Path(path).read_text()) - resident)
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        left.append(limit - reserved)
    return max(min(left), 0)


def fits(numbers: float) -> bool:
    return numbers <= _SURELY_FITS or 8 * numbers <= bytes_left()


def refuse_unless_it_fits(numbers: float, what: str, cure: str) -> None:
    if not fits(numbers):
        raise TooLarge(
            f"{what} would take about {8 * numbers / 1e9:,.1f} GB, and at most {bytes_left() / 1e9:,.1f} GB are left. "
            f"{cure}"
        )


@contextmanager
def freeing_promptly() -> Iterator[Callable[[], object]]:
    """For work in blocks. It gives a function that frees what the blocks so far have left, and calls that at the end.

    Tables and programs refer to themselves, so only the garbage collector can free their arrays. It goes by the number
    of objects and not by their size, and would wait for gigabytes. A full collection takes as long as a block, unless
    all older objects are set aside meanwhile.
    """
    # Some versions of Python set a few hundred objects aside by themselves. More are the program's own doing.
    sets_aside = gc.get_freeze_count() < 10_000
    if sets_aside:
        gc.freeze()
    try:
        yield gc.collect
        gc.collect()
    finally:
        if sets_aside:
            gc.unfreeze()

"""How a worker process's C library treats freed memory."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""glibc's numbers for these two settings of `mallopt`."""

_LARGEST_REUSED_BYTES, _MOST_KEPT_BYTES = 2**25, 2**28
"""Arrays of up to 32 MB, the most that glibc allows, are used again. Up to 256 MB stay with the process for that."""


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For a worker process. Have glibc keep freed arrays for the next ones, and not hand each back to the system.

    Otherwise every batch has its pages cleared anew, which takes as long as its sums. glibc learns this by itself from
    the large arrays that a study's own process frees. A worker frees none, and Dask turns that learning off.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, kept = ctypes.CDLL(None), os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
    libc.mallopt(_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
    try:
        yield
    finally:
        if kept.isdigit():  # Dask counts what a worker keeps against its memory limit.
            libc.mallopt(_TRIM_THRESHOLD, int(kept))
            libc.malloc_trim(0)

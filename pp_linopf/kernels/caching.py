"""Keeping compiled kernels on disk for later processes.

numba chooses the folder, and turns machine code into bytes and back. Its own files will not do, for two reasons. It
takes a kernel for up to date as long as that kernel's file is unchanged, although code from other files is compiled
into it. And it runs whatever it finds, so that a damaged file ends the process.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

from pp_linopf.errors import InvalidInput
from pp_linopf.writing import drafting

NO_CACHE = "They cannot be kept on disk: set NUMBA_CACHE_DIR to a folder that can be written"

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _fingerprint() -> bytes:
    """A hash of all the source files that a kernel can be made from, which are those of this folder."""
    files = sorted(resources.files("pp_linopf.kernels").iterdir(), key=lambda file: file.name)
    sources = [file.read_bytes() for file in files if file.name.endswith(".py") and file.is_file()]
    return hashlib.sha256(b"\0".join(sources)).digest()


_FINGERPRINT = _fingerprint()
"""Taken on import, so that a process which outlives an upgrade does not store its old kernels as the new ones."""


def _variant(key: Any) -> bytes:
    """numba's `key` has the kernel's signature and the processor."""
    return repr((key, numba.__version__, llvmlite.__version__)).encode()


class _CheckedFiles:
    """One kernel's files, each a checksum and then the code. numba calls `load` and `save`.

    The checksum also covers the fingerprint. So a stale file fails it as a damaged one does, and is compiled anew and
    replaced. Machines and environments that share a folder each get their own file.
    """

    def __init__(self, folder: Path, name: str, stamp: object) -> None:
        self.folder, self.name, self.origin = folder, name, _FINGERPRINT + repr(stamp).encode()

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.name}.{hashlib.sha256(_variant(key)).hexdigest()[:12]}.nbc"

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(self.origin + _variant(key) + code).digest()

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: Any, compiled: Any) -> None:
        code = serialize.dumps(compiled)
        try:
            with drafting(self._path(key)) as draft:
                draft.write_bytes(self._checksum(key, code) + code)
        except InvalidInput:  # The disk is full, say. The kernel works all the same.
            _say_once_that_nothing_is_kept()


@cache
def _say_once_that_nothing_is_kept() -> None:
    logging.getLogger("pp_linopf").warning("pp_linopf has compiled its kernels. %s.", NO_CACHE)


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba's own stamp still counts where a frozen program has no source files.
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(Path(self.cache_path), self._impl.filename_base, stamp)


def keep_on_disk(dispatcher: Any) -> bool:
    """In place of `cache=True`, before numba has compiled the function. Say whether there is a folder for it."""
    try:
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    except (RuntimeError, OSError):  # numba found none that it may write to.
        return False
    return True

"""Compiling each kernel once, at a known moment, unless `caching.py` has it from an earlier process."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_type_hints

import numba
from numba import types
from numba.core import event
from numba.extending import register_jitable

from pp_linopf.arrays import Array
from pp_linopf.kernels.caching import NO_CACHE, keep_on_disk

# A kernel's annotations are its one signature. So it is compiled at a known moment, and never a second time.
Table = Annotated[Array, types.float64[:, :, ::1]]
Numbers = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
AnyMatrix = Annotated[Array, types.Array(types.float64, 2, "A", readonly=True)]
Phasors = Annotated[Array, types.complex128[:, ::1]]
PhasorTable = Annotated[Array, types.complex128[:, :, ::1]]
FlagRows = Annotated[Array, types.boolean[:, ::1]]
Indices = Annotated[Array, types.uint32[::1]]
IndexRows = Annotated[Array, types.uint32[:, ::1]]

_SCALARS = {int: types.intp, float: types.float64}
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

COMPILING_S = 15.0
"""A study with less time left than this does not start the compiler, which nothing can interrupt."""

_lock = threading.RLock()
_by_module: defaultdict[str, list["Kernel"]] = defaultdict(list)


class _NoTimeToCompile(BaseException):
    """Not an `Exception`, so that numba lets it through."""


class _Announcer(event.Listener):
    """numba reports here only what it has not found in its cache."""

    announced = False

    def __init__(self, may_compile: bool, cached: bool) -> None:
        self.may_compile, self.cached, self.thread = may_compile, cached, threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() != self.thread:
            return
        if not self.may_compile:
            raise _NoTimeToCompile
        if not _Announcer.announced:
            _Announcer.announced = True
            later = "Later runs load them from disk" if self.cached else NO_CACHE
            logging.getLogger("pp_linopf").warning(
                "pp_linopf is compiling its kernels for many steps, which takes some seconds. %s.", later
            )

    def on_end(self, _: Any) -> None:
        pass


class Kernel:
    """A function that is compiled, or loaded from the cache, when it is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Callable[..., Any] | None = None
        _by_module[function.__module__].append(self)

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.load())(*arguments)

    def interpreted(self, *arguments: Any) -> Any:
        """Run it as plain Python, which is slow, for when there is no time to compile."""
        return self._function(*arguments)

    def load(self, may_compile: bool = True) -> Callable[..., Any]:
        with _lock:
            if self._compiled is None:
                self._compiled = self._function if numba.config.DISABLE_JIT else self._build(may_compile)
            return self._compiled

    def _build(self, may_compile: bool) -> Callable[..., Any]:
        hints = get_type_hints(self._function, include_extras=True)
        del hints["return"]
        signature = tuple(_SCALARS.get(hint) or get_args(hint)[1] for hint in hints.values())
        compiled = numba.njit(**_OPTIONS)(self._function)
        cached = keep_on_disk(compiled)
        with event.install_listener("numba:compile", _Announcer(may_compile, cached)):
            compiled.compile(signature)
        compiled.disable_compile()
        return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call. It is compiled into them."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def step(function: Callable[..., Any]) -> Any:
    """The same for a kernel that may be `interpreted`: called from Python, it stays Python.

    It allocates nothing, so numba need not count the references to its arrays, which would take longer than its work.
    """
    return register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function)


def ready(*modules: Any, seconds_left: float) -> bool:
    """Load the kernels of some modules. Say no if that would take the compiler, and there is no time for it."""
    if numba.config.DISABLE_JIT:
        return False
    try:
        for module in modules:
            for kernel in _by_module[module.__name__]:
                kernel.load(may_compile=seconds_left >= COMPILING_S)
    except _NoTimeToCompile:
        return False
    return True

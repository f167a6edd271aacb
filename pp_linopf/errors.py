"""The exceptions and the warning that the package raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, OPFNotConverged

VIOLATION_COLUMNS = ["element", "index", "limit", "bound", "value"]
_PACKAGE = str(Path(__file__).parent)
_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


class InvalidInput(ValueError):
    """The net or an argument is wrong or not supported. The message lists every finding."""


class Infeasible(OPFNotConverged):
    """No dispatch meets the limits.

    `violations` has a row for each limit that must give: moving every `bound` to its `value` makes
    the problem solvable.
    """

    def __init__(self, message: str, violations: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.violations = pd.DataFrame(columns=VIOLATION_COLUMNS) if violations is None else violations

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.violations)


class SolverFailed(OPFNotConverged):
    """The solver ran out of time with no solution, found the problem unbounded, or broke down."""


class Unsettled(SolverFailed, ControllerNotConverged):
    """A controller hunts or never comes to rest. Code written for `runpp` catches it as pandapower's own error."""


class LinopfWarning(UserWarning):
    """Something was assumed or left out, or a result is not proven or not exact."""


def warn(message: str) -> None:
    """Issue a `LinopfWarning` that points at the caller's own line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LinopfWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, for a worker to hand back.

    `warnings.catch_warnings` cannot do this: it swaps state that all threads share, and can lose it for good.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listed(labels: Any, most: int = 8) -> str:
    """Join labels for a message, cutting a long list short."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest

"""The exceptions and the warning that the package raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import pandas as pd
from pandapower.auxiliary import OPFNotConverged

VIOLATION_COLUMNS = ["element", "index", "limit", "bound", "value"]
_PACKAGE = str(Path(__file__).parent)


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


class LinopfWarning(UserWarning):
    """Something was assumed or left out, or a result is not proven or not exact."""


def warn(message: str) -> None:
    """Issue a `LinopfWarning` that points at the caller's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LinopfWarning, stacklevel=level)


def listed(labels: Any, most: int = 8) -> str:
    """Join labels for a message, cutting a long list short."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest

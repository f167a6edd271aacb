"""The exceptions and the warning that the package raises."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, OPFNotConverged

VIOLATION_COLUMNS = ["element", "index", "limit", "bound", "value"]
_PACKAGE = str(Path(__file__).parent)
_LONGEST_QUOTE, _LONGEST_WORD, _LONGEST_LINE = 120, 300, 1500
"""In characters. A word may be longer than a quotation, so that the path of a file is not cut."""

_FIGURE = re.compile(r"(?P<label>\b(?:step|bus|line|trafo|load|s?gen|storage) \d+)|\d[\d.e+-]*")
"""Any number. One that is the `label` of a step or an element is no figure."""

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


class InvalidInput(ValueError):
    """The net or an argument is wrong, or is not supported.

    The message lists every finding, with its table, labels and column. No input table has changed.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.load.loc[5, "bus"] = 99
    >>> try:
    ...     lo.run_opf(net)
    ... except lo.InvalidInput as error:
    ...     print(error)
    load 5: bus refers to a bus that does not exist
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*(_within_a_page(arg) if isinstance(arg, str) else arg for arg in args))


class Infeasible(OPFNotConverged):
    """No dispatch keeps the limits.

    It is also pandapower's `OPFNotConverged`, so code that was written for `runopp` catches it.

    Parameters
    ----------
    message : str
        What cannot be kept.
    violations : DataFrame or None, default None
        Kept as the attribute `violations`. It has a row for each limit that must give: its `element`, `index` and
        `limit`, its `bound`, the `value` that it would need, and over time the `step`. With each bound moved to its
        value, the problem can be solved.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.915
    >>> try:
    ...     lo.run_opf(net)
    ... except lo.Infeasible as error:
    ...     print(error.violations["index"].tolist(), error.violations["value"].round(3).tolist())
    [18, 17] [0.913, 0.914]
    """

    def __init__(self, message: str, violations: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.violations = pd.DataFrame(columns=VIOLATION_COLUMNS) if violations is None else violations

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.violations)


class SolverFailed(OPFNotConverged):
    """No answer was found, although there may be one.

    Time ran out, the cost has no lower bound, a controller does not converge, or the solver broke down. The message
    says which. It is also pandapower's `OPFNotConverged`.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> try:
    ...     lo.run_opf(lo.networks.case33bw(), time_limit_s=1e-9)
    ... except lo.SolverFailed as error:
    ...     print("time_limit_s" in str(error))
    True
    """


class OutOfTime(SolverFailed):
    """`time_limit_s` ran out, so nothing is known of the problem itself."""

    def __init__(self, message: str = "time_limit_s ran out before it was solved") -> None:
        super().__init__(message)


class Unsettled(SolverFailed, ControllerNotConverged):
    """A controller hunts or does not converge. Code written for `runpp` catches it as pandapower's own error."""


Failure = Infeasible | SolverFailed
"""Why a step, a bus or a case has no answer."""


class LinopfWarning(UserWarning):
    """Something was assumed or left out, or a result is not proven or not exact.

    The message says how to remove the cause. A well-prepared net gets none.

    Examples
    --------
    Make every such warning an error, so that none is overlooked in a batch job:

    >>> import warnings
    >>> import pp_linopf as lo
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lo.LinopfWarning)
    ...     result = lo.run_opf(lo.networks.case33bw())
    """


def warn(message: str) -> None:
    """Issue a `LinopfWarning` that points at the caller's own line."""
    message = _within_a_page(message)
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


def warn_once_of_each_kind(messages: list[str]) -> None:
    """For the parts of a horizon, each of which words a warning with its own figures.

    Two warnings are of one kind if they differ only in figures. The first stands for all, and says that there are more.
    """
    by_kind: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        subject, _, rest = message.partition(": ")
        by_kind.setdefault(subject + _FIGURE.sub(lambda found: found["label"] or "", rest), []).append(message)
    for first, *others in by_kind.values():
        warn(first + ". Other steps add to this" * bool(others))


def kind_of_warning(message: str) -> str:
    """The same for two nets' warnings that differ only in their elements and figures."""
    return re.sub(r"(?<!\w)\d[\d.e+-]*(, | and \d+ more)?", "", message)


def quoted(value: Any) -> str:
    """A user's value for a message, on one line, even if it is a whole file or table."""
    value = value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value  # Not "np.int64(5)".
    return _shortened(" ".join(repr(value).splitlines()), _LONGEST_QUOTE)


def _within_a_page(message: str) -> str:
    """Cut overlong words and lines, in case a message quotes bulk data, such as a table that was passed as a key."""
    message = re.sub(rf"\S{{{_LONGEST_WORD},}}", lambda word: _shortened(word[0], _LONGEST_QUOTE), message)
    return "\n".join(_shortened(line, _LONGEST_LINE) for line in message.split("\n"))


def _shortened(text: str, most: int) -> str:
    """Cut out the middle, since a message ends with its advice and a path with its file name."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"


def listed(labels: Any, most: int = 8) -> str:
    """Join labels for a message, cutting a long list short."""
    names = list(labels)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(_shortened(str(name), _LONGEST_QUOTE) for name in names[:most]) + rest

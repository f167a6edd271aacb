"""What becomes of the steps, buses or cases that have no answer."""

import copy
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from pp_linopf.errors import Failure, Infeasible, OutOfTime, listed, warn
from pp_linopf.limits.violations import infeasible


def raise_unless_skipped(failures: Mapping[Hashable, Failure], total: int, skip: bool, what: str = "step") -> None:
    """Failures can be skipped only if something is left."""
    if failures and (not skip or len(failures) == total):
        broken = {
            label: error for label, error in failures.items() if isinstance(error, Infeasible) and len(error.violations)
        }
        label, first = next(iter(failures.items()))
        if what == "step" and len(broken) == len(failures) > 1:
            tables = [error.violations.assign(step=[label] * len(error.violations)) for label, error in broken.items()]
            raise _with_steps(infeasible(pd.concat(tables, ignore_index=True)), failures)
        if len(failures) < total and isinstance(first, OutOfTime):
            raise type(first)(
                f"time_limit_s ran out at {what} {label}, with {total - len(failures)} of {total} solved. "
                "on_failure='skip' keeps those"
            )
        first = _with_steps(copy.copy(first), failures)
        if f"{what}s {label}" not in str(first) and not str(first).startswith(f"{what} {label}: "):
            first.args = (f"{what} {label}: {first}",)
        raise first


def _with_steps(error: Failure, failures: Mapping[Hashable, Failure]) -> Failure:
    error.__dict__["_by_step"] = dict(failures)
    return error


def failures_by_step(error: Failure, steps: Sequence[Hashable]) -> dict[Hashable, Failure]:
    """For a part of a horizon that has failed as a whole: each step's own reason, if `error` stands for those."""
    known = vars(error).get("_by_step", {})
    return {step: known.get(step, error) for step in steps}


def report_failures(failures: Mapping[Hashable, Failure], total: int, skip: bool, what: str) -> pd.Series:
    """Raise or warn. Return each failed point's message, for the result's `failed`."""
    raise_unless_skipped(failures, total, skip, what)
    if failures:
        late = ". time_limit_s ran out" if any(isinstance(error, OutOfTime) for error in failures.values()) else ""
        warn(
            f"{len(failures)} of {total} failed and are NaN in the result, see its `failed`: "
            f"{what} {listed(failures)}{late}"
        )
    return pd.Series({label: str(error) for label, error in failures.items()}, dtype=object)


def forget_frames(error: Failure) -> Failure:
    """For a failure that is kept. Its traceback would keep alive all the arrays of the work that raised it."""
    for own in (error, *vars(error).get("_by_step", {}).values()):
        own.__traceback__ = own.__context__ = own.__cause__ = None
    return error

"""Failures among independent points: one error for all of them, or a table of those that were skipped."""

from collections.abc import Hashable, Mapping

import pandas as pd

from pp_linopf.arguments import choice
from pp_linopf.errors import Infeasible, SolverFailed, listed, warn
from pp_linopf.studies.solving import infeasible

Failure = Infeasible | SolverFailed


def keeps_going(on_failure: str) -> bool:
    return choice("on_failure", on_failure, ("raise", "skip")) == "skip"


def settle_failures(failures: Mapping[Hashable, Failure], total: int, skip: bool, what: str) -> pd.Series:
    """Raise, unless failures may be skipped and something is left. Return each failed point's message."""
    if failures and (not skip or len(failures) == total):
        broken = {
            label: error for label, error in failures.items() if isinstance(error, Infeasible) and len(error.violations)
        }
        label, first = next(iter(failures.items()))
        if what == "step" and len(broken) == len(failures) > 1:
            tables = [error.violations.assign(step=[label] * len(error.violations)) for label, error in broken.items()]
            raise infeasible(pd.concat(tables, ignore_index=True))
        first.args = (f"{what} {label}: {first}",) if f"{what}s {label}" not in str(first) else first.args
        raise first
    if failures:
        warn(
            f"{len(failures)} of {total} failed and are NaN in the result, see its `failed`: {what} {listed(failures)}"
        )
    return pd.Series({label: str(error) for label, error in failures.items()}, dtype=object)

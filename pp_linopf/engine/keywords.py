"""The keywords that studies share: their types and their defaults, declared once.

A study takes them as `**keywords` and passes them on to `Study`, which checks them.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypedDict, TypeVar

from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.options import OnFailure, SolverName
from pp_linopf.results.keeping import Keep

ExtraConstraints = Callable[[Any], Any] | None

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class SolverKeywords(TypedDict, total=False):
    """The keywords of every study that optimises."""

    solver: SolverName | None
    solver_options: Mapping[str, Any] | None
    extra_constraints: ExtraConstraints
    time_limit_s: float | None
    run_control: bool | None


class LongStudyKeywords(SolverKeywords, total=False):
    """The keywords of studies with many operating points."""

    progress: bool | None
    keep: Keep


class BatchKeywords(LongStudyKeywords, total=False):
    """The keywords of studies whose operating points are independent of each other."""

    on_failure: OnFailure


DEFAULTS: dict[str, Any] = dict.fromkeys(BatchKeywords.__annotations__) | {"on_failure": "raise"}


def takes(shared: Any) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Show the `shared` keywords in a study's signature and help, in place of its `**keywords`.

    A study whose `**keywords` are of any type takes pandapower's keywords too, and checks those itself.
    """

    def decorate(study: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        signature = inspect.signature(study)
        *own, rest = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=annotation)
            for name, annotation in shared.__annotations__.items()
        ]
        takes_others = rest.annotation is Any
        signature = signature.replace(parameters=[*own, *added, *[rest] * takes_others])

        @functools.wraps(study)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            if not takes_others and (unknown := [name for name in keywords if name not in signature.parameters]):
                raise TypeError(f"{study.__name__}() got an unexpected keyword argument {unknown[0]!r}")
            return study(*arguments, **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return with_shared_help(checked)

    return decorate

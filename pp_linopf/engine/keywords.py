"""The keywords that studies share: their types, their defaults and their help, declared once.

A study takes them as `**keywords` and passes them on to `Study`, which checks them.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypedDict, TypeVar

ExtraConstraints = Callable[[Any], Any] | None

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class SolverKeywords(TypedDict, total=False):
    """Of every study that optimises."""

    solver: str | None
    solver_options: Mapping[str, Any] | None
    extra_constraints: ExtraConstraints
    time_limit_s: float | None
    run_control: bool | None


class LongStudyKeywords(SolverKeywords, total=False):
    """Of studies with many points."""

    progress: bool | None


class BatchKeywords(LongStudyKeywords, total=False):
    """Of studies whose points are independent of each other."""

    on_failure: str


DEFAULTS: dict[str, Any] = dict.fromkeys(BatchKeywords.__annotations__) | {"on_failure": "raise"}

_HELP = {
    "model": (
        "str or model instance",
        'How the grid is represented. "successive" is exact on any topology. The others, such as "lindistflow" or '
        '"socp", are approximations or relaxations; an instance such as `LinDistFlow(sides=8)` sets their options.',
    ),
    "objective": (
        "str, dict or None",
        '"cost", "losses", "voltage_deviation", "curtailment", "switching", "redispatch", or a dict of their weights.',
    ),
    "profiles": (
        "dict",
        'A DataFrame for each (table, column), such as ("load", "p_mw"), with a row a step and a column an element.',
    ),
    "charging": (
        "DataFrame or None",
        "A row for each stay of a vehicle: `load`, `arrival`, `departure`, `e_mwh` and `max_p_mw`; optionally "
        "`min_p_mw`, `efficiency_percent`, `min_e_mwh`, `max_e_mwh` and `phase`. Its power adds to that load.",
    ),
    "ext_grid": ("label, list of them or None", "The ext_grids whose summed import counts. None takes all."),
    "n_points": ("int", "The number of boundary points that are sought."),
    "seed": ("int", "Of the search's random choices. The same seed gives the same answer."),
    "taps": ('{"discrete", "continuous"}', "Whether controllable taps take whole positions only."),
    "step_h": ("float or None", "The length of a step in hours. By default it comes from the times in `profiles`."),
    "n_jobs": ("int", "The number of workers for independent parts; -1 takes every core."),
    "solver": (
        "str or None",
        '"highs", "piqp", "clarabel", or "pyomo:NAME" for any solver that Pyomo drives. None chooses for each program.',
    ),
    "solver_options": ("dict or None", "Passed to the solver under its own names."),
    "extra_constraints": (
        "callable or None",
        "Gets a Pyomo model with variables such as `sgen_p_mw`, and may add constraints, variables and costs to it.",
    ),
    "time_limit_s": ("float or None", "Seconds for the whole call. A search then returns the best that it has found."),
    "run_control": (
        "bool or None",
        "True follows `net.controller`, and False ignores it. None takes `run_control` from the net's "
        "`user_pf_options`, and else ignores the controllers with a warning.",
    ),
    "progress": ("bool or None", "Whether to show a bar. With None it shows on a terminal or in a notebook."),
    "on_failure": (
        '{"raise", "skip"}',
        'With "skip", a step or bus that fails is NaN in the result and listed in its `failed`, and the rest is kept.',
    ),
}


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
        own_help, marker, examples = inspect.cleandoc(study.__doc__ or "").partition("\n\nRaises\n")
        checked.__doc__ = f"{own_help}\n\n{_help(signature)}{marker}{examples}"
        return checked

    return decorate


def _help(signature: inspect.Signature) -> str:
    lines = ["Other Parameters", "----------------"]
    for name, parameter in signature.parameters.items():
        if name in _HELP:
            kind, text = _HELP[name]
            lines.append(f"{name} : {kind}, default {parameter.default!r}")
            lines += textwrap.wrap(text, 100, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines)

"""The help for parameters that many studies share. It is written once here, and joins each study's own docstring."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

_Study = TypeVar("_Study", bound=Callable[..., Any])

_HELP = {
    "model": (
        "str or model instance",
        'The equations that stand for the grid. "successive" solves the exact AC equations on any topology, so its '
        'result holds under `runpp`. "lindistflow", "modified_distflow", "iterative_ldf", "piecewise_ldf", '
        '"quadratic_distflow", "quadratic" and "analytical" are approximations, "socp" is a convex relaxation, and '
        '"exact_branch_flow" and "rectangular" prove a global optimum on small nets. To set a model\'s options, pass '
        "an instance such as `LinDistFlow(sides=8)`.",
    ),
    "objective": (
        "str, dict or None",
        'What to minimise: "cost" in EUR, "losses" or "curtailment" in MW (over time in MWh), "voltage_deviation" in '
        'pu², "switching" in moves, or "redispatch" in EUR. A dict such as `{"losses": 30, "switching": 0.2}` gives '
        'a weighted sum. None is "cost" if the net has cost rows or a tariff, and "losses" otherwise.',
    ),
    "profiles": (
        "dict",
        'A DataFrame for each (table, column) that varies, such as `("load", "p_mw")`, in the unit of that column. It '
        "has a row for each time step and a column for each element. `read_profiles` gives this from files, and "
        "`profiles_from_shapes` from a few shapes.",
    ),
    "charging": (
        "DataFrame or None",
        "A row for each charging session of a vehicle: its `load`, `arrival` and `departure`, the energy `e_mwh` "
        "that it needs and the charger's `max_p_mw`. Optional columns are `min_p_mw`, `efficiency_percent`, "
        "`min_e_mwh`, `max_e_mwh`, `phase`, `period` and `in_service`. The vehicle's power adds to that of the load. "
        "A study that makes a schedule chooses when it charges. In any other it charges on arrival, at full power.",
    ),
    "weights": (
        "list, Series, dict or None",
        "How many times each step counts in energies, hours and costs. If `profiles` are indexed by (period, time), "
        "such as typical days, there may be one for each period. With `weights` and `step_h`, times need not be even.",
    ),
    "cyclic": ("bool", "Whether each storage unit must end at the `soc_percent` with which it starts."),
    "window": (
        "int or None",
        "For a long horizon: how many steps are optimised at a time, one window after the other. None takes all.",
    ),
    "overlap": ("int", "How many steps at the end of each window only look ahead, and are solved again in the next."),
    "candidates": ("Candidates", "The buses at which PV and storage may be built, with their sizes and prices."),
    "loss_weight": (
        "float or None",
        "With None, energy cost plus investment is minimised, in EUR. A weight w from 0 to 1 minimises "
        "w × losses / losses without new units + (1 − w) × investment / largest possible investment.",
    ),
    "self_sufficiency": (
        "float or None",
        "The share of the loads' energy, from 0 to 1, that must not be imported. None or 0 asks for none.",
    ),
    "ext_grid": ("label, name, list of them or None", "The ext_grids whose summed import counts. None takes all."),
    "n_points": ("int", "How many points on the boundary of the area are sought."),
    "directions": (
        '{"adaptive", "rays"}',
        'Where they are sought. "adaptive" puts each where the most area can be gained, and so finds the corners. '
        '"rays" spaces them evenly around the point of least losses.',
    ),
    "seed": ("int", "For the random choices of the search. The same seed gives the same answer."),
    "taps": (
        '{"discrete", "continuous"}',
        "Whether a controllable tap changer takes only its real positions, or any value between its end stops.",
    ),
    "step_h": ("float or None", "The length of a time step in hours. None takes it from the times in `profiles`."),
    "n_jobs": ("int", "How many worker processes share the independent parts of the work. -1 takes every core."),
    "solver": (
        "str or None",
        'The numerical solver. None picks one that suits the problem, and is almost always best. "highs" solves '
        'linear, quadratic and mixed-integer programs, "piqp" quadratic ones and "clarabel" conic ones; all three '
        'are installed with the package. "pyomo:NAME" is any solver that Pyomo drives, such as "pyomo:scip".',
    ),
    "solver_options": ("dict or None", "Options under the solver's own names. Name the `solver` with them."),
    "extra_constraints": (
        "callable or None",
        "A function that gets a Pyomo model with variables such as `sgen_p_mw`, and adds your own constraints, "
        "variables and costs to it.",
    ),
    "time_limit_s": (
        "float or None",
        "The most seconds for the whole call. A search then returns the best that it has found, with a warning.",
    ),
    "run_control": (
        "bool or None",
        "True follows the controllers in `net.controller`, and False ignores them. None takes `run_control` from "
        "the net's `user_pf_options`, and otherwise ignores them with a warning. Three-phase "
        "studies cannot follow controllers.",
    ),
    "progress": ("bool or None", "Whether to show a progress bar. With None it shows on a terminal or in a notebook."),
    "keep": (
        "list or None",
        'The result tables or (table, column) pairs to keep, such as `[("res_bus", "vm_pu")]`. `[]` keeps none, and '
        "None all. `summary()`, `extremes` and the study's own tables are whole either way. With a list, independent "
        "steps and rolling windows are solved block by block, in the same memory however many there are. `verify` and "
        "`apply_setpoints` need None.",
    ),
    "on_failure": (
        '{"raise", "skip"}',
        'What happens to a step, bus or case that has no answer. With "skip" it is NaN in the result and listed in '
        "the result's `failed`, and the rest is kept.",
    ),
}

_PARAMETERS = re.compile(r"(?<=\nParameters\n----------\n).*?(?=\n\n\w+\n-+\n)", re.DOTALL)


def with_shared_help(study: _Study) -> _Study:
    """Complete the section "Parameters" with those that the docstring leaves out, in the order of the signature."""
    text = inspect.cleandoc(study.__doc__ or "")
    if (section := _PARAMETERS.search(text)) is None:  # Python was started with -OO, which drops docstrings.
        return study
    own = {entry.split()[0].lstrip("*"): entry for entry in re.split(r"\n(?=\S)", section[0])}
    entries = [own.get(name) or _entry(parameter) for name, parameter in inspect.signature(study).parameters.items()]
    study.__doc__ = text[: section.start()] + "\n".join(entries) + text[section.end() :]
    return study


def _entry(parameter: inspect.Parameter) -> str:
    kind, meaning = _HELP[parameter.name]
    default = "" if parameter.default is parameter.empty else f", default {parameter.default!r}".replace("'", '"')
    return f"{parameter.name} : {kind}{default}\n" + textwrap.indent(textwrap.fill(meaning, 96), "    ")

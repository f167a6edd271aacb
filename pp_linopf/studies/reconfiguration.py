"""Choosing switch states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.algorithms.tree_search import search_trees
from pp_linopf.arguments import choice, count
from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import SolverKeywords, takes
from pp_linopf.engine.publishing import publish, tabulate
from pp_linopf.engine.solving import optimum_or_error
from pp_linopf.engine.study import studying
from pp_linopf.errors import InvalidInput, SolverFailed, listed
from pp_linopf.models.base import Model
from pp_linopf.reading.switching import read_switchgear, switched_off
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result

_TERMS = ("losses", "switching", "voltage_deviation")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReconfigurationResult(Result):
    """Of `run_reconfiguration`: `changes` has a row for each switch or line that is opened or closed."""

    changes: pd.DataFrame

    def _figures(self) -> dict[str, Any]:
        return {"operations": len(self.changes)}

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"changes": len(self.changes), "gap": self.gap}


@takes(SolverKeywords)
def run_reconfiguration(
    net: pandapowerNet,
    objective: Objective = "losses",
    method: str = "search",
    max_switching: int | None = None,
    seed: int = 0,
    *,
    model: str | Model = "successive",
    taps: str = "discrete",
    **keywords: Unpack[SolverKeywords],
) -> ReconfigurationResult:
    """Choose the radial topology, and its set points, with the least objective. Fills `net.res_*`.

    `method` is "search" (branch exchange, no proof), "miqp" or "misocp" (which prove a `gap`). `model`
    finishes the set points. `max_switching` caps the number of switches or lines that change state.
    """
    with studying(net, model, taps, **keywords) as study:
        method = choice("method", method, ("search", "miqp", "misocp"))
        most = np.inf if max_switching is None else count("max_switching", max_switching, 0)
        seed = count("seed", seed, 0)
        gear = read_switchgear(studied := study.view_of(net))
        spec = study.spec(gear.reading, "losses" if objective is None else objective)
        if others := [term for term in spec.weights if term not in _TERMS]:
            raise InvalidInput(f"objective: reconfiguration takes {listed(_TERMS)}, and not {listed(others)}")
        # With a proof, the user's solver is for the mixed-integer program, and may not take the trees' own.
        finishing = study.backend.fresh() if method == "search" else study.backend.with_defaults()
        trees, known = search_trees(studied, gear, spec, finishing, most, seed)
        gap, warnings = (np.nan, ()) if method == "search" else trees.prove(known, method == "misocp", study.backend)
        if method == "search" and study.backend.out_of_time:
            warnings = ("time_limit_s cut the search short",)
        best = trees.best()
        if trees.cut_short and best.solution.status != "optimal":
            raise SolverFailed("time_limit_s ran out before a topology was found that meets the limits")
        optimum = optimum_or_error(best.problem, best.solution, finishing)
        optimum = replace(optimum, objective=best.cost, gap=gap, warnings=optimum.warnings + warnings)
        point = replace(tabulate(best.reading, optimum.points), inputs={})
        closed, in_service = gear.states(best.closed)
        changes = []
        for name, before, after in (("switch", gear.closed, closed), ("line", gear.in_service, in_service)):
            changes += [(name, net[name].index[row], bool(after[row])) for row in np.flatnonzero(before != after)]
            if len(after):
                point.columns[name]["closed"] = (
                    after if name == "switch" else after & ~switched_off(best.reading.tables)
                )[None]
        tally = study.backend.tally
        tally.calls, tally.answers = tally.calls + finishing.tally.calls, tally.answers or finishing.tally.answers
        table = Names(point).beside_limits(pd.DataFrame(changes, columns=["element", "index", "closed"]))
        result = ReconfigurationResult(**study.fields(optimum, point), changes=table)
    publish(net, result)
    return result

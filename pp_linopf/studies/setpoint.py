"""The dispatch that comes nearest to a requested exchange."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.errors import VIOLATION_COLUMNS, Infeasible
from pp_linopf.models.base import Model
from pp_linopf.reading.network import read_net
from pp_linopf.results.result import Result
from pp_linopf.studies.exchange import Approach, Interface
from pp_linopf.studies.solving import solve
from pp_linopf.studies.study import ExtraConstraints, Study, marking_failure, publish, record


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SetpointResult(Result):
    distance_mva: float

    def _summary(self) -> dict[str, Any]:
        return {"distance_mva": self.distance_mva}


def run_setpoint(
    net: Any,
    p_mw: float,
    q_mvar: float,
    ext_grid: Any = None,
    tolerance_mva: float | None = None,
    *,
    model: str | Model = "successive",
    taps: str = "discrete",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> SetpointResult:
    """Dispatch the net to import `p_mw` and `q_mvar`, or as nearly as it can, and fill `net.res_*`.

    The objective is the squared distance. A distance beyond `tolerance_mva` raises `Infeasible`.
    """
    with marking_failure(net):
        study = Study(model, solver, solver_options, time_limit_s, extra_constraints, taps)
        target = complex(number("p_mw", p_mw), number("q_mvar", q_mvar))
        allowed = None if tolerance_mva is None else number("tolerance_mva", tolerance_mva, 0.0)
        reading = read_net(net)
        grid, interface = reading.grid, Interface.of(reading.grid, ext_grid)
        price = max(grid.sizes.total, abs(target)) / 10
        recipe = replace(
            study.recipe(reading, "losses"), weights={}, price=price, priced=False, extend=Approach(interface, target)
        )
        outcome = solve(grid, recipe, study.backend)
        reached = complex(interface.reached(outcome.points)[0])
        distance = abs(reached - target)
        if allowed is not None and distance > allowed:
            row = ("ext_grid", grid.units["ext_grid"].labels[interface.columns[0]], "tolerance_mva", allowed, distance)
            raise Infeasible(
                f"the nearest exchange is {reached.real:.6g} MW and {reached.imag:.6g} Mvar, which misses the set "
                "point "
                f"by {distance:.6g} MVA, while tolerance_mva is {allowed:g}",
                pd.DataFrame([row], columns=VIOLATION_COLUMNS),
            )
        result = SetpointResult(**study.fields(outcome, record(reading, outcome.points)), distance_mva=distance)
    publish(net, result._record, result.objective)
    return result

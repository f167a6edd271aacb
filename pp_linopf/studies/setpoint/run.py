"""The dispatch that comes nearest to a requested exchange."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import number
from pp_linopf.engine.keywords import SolverKeywords, takes
from pp_linopf.engine.publishing import publish, tabulate
from pp_linopf.engine.study import studying
from pp_linopf.errors import VIOLATION_COLUMNS, Infeasible
from pp_linopf.models.base import Model
from pp_linopf.opf.exchange import Approach, Interface
from pp_linopf.options import ModelName, Taps
from pp_linopf.results.result import Result
from pp_linopf.studies.setpoint.cheapest_dispatch import at_least_cost

_FARTHEST = 1e13
"""In MW or Mvar. The squared distance to a farther point would lose all its digits."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SetpointResult(Result):
    """The dispatch of `run_setpoint`. Its `objective` is the square of `distance_mva`.

    Attributes
    ----------
    distance_mva : float
        By how much the exchange misses the request, in MVA.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> round(lo.run_setpoint(net, p_mw=0.0, q_mvar=2.3).distance_mva, 2)
    0.77
    """

    distance_mva: float

    def _summary(self) -> dict[str, Any]:
        return {"distance_mva": self.distance_mva}


@takes(SolverKeywords)
def run_setpoint(
    net: pandapowerNet,
    p_mw: float,
    q_mvar: float,
    ext_grid: Any = None,
    tolerance_mva: float | None = None,
    *,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    **keywords: Unpack[SolverKeywords],
) -> SetpointResult:
    """Dispatch the grid so that it imports a requested P and Q, or comes as near as it can.

    Of all dispatches that get there, the cheapest is chosen. Without costs it is the one that moves least from the
    present set points. It fills `net.res_*`.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits and controllable elements. No input table is changed.
    p_mw : float
        The requested import of active power, in MW. Negative is export.
    q_mvar : float
        The requested import of reactive power, in Mvar.
    tolerance_mva : float or None, default None
        The largest miss that is accepted, in MVA. None accepts any.

    Returns
    -------
    SetpointResult
        With the miss as `distance_mva`.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If no dispatch keeps the limits, or the nearest misses the request by more than `tolerance_mva`.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> _ = lo.run_setpoint(net, p_mw=2.0, q_mvar=2.3)
    >>> net.res_ext_grid.round(3).to_numpy().tolist()
    [[2.0, 2.3]]
    """
    with studying(net, model, taps, **keywords) as study:
        target = complex(number("p_mw", p_mw, -_FARTHEST, _FARTHEST), number("q_mvar", q_mvar, -_FARTHEST, _FARTHEST))
        allowed = None if tolerance_mva is None else number("tolerance_mva", tolerance_mva, 0.0)
        case = study.read(costs=study.uses_costs(None))
        grid, interface = case.grid, Interface.of(case, ext_grid)
        price = max(grid.sizes.total, abs(target)) / 10
        spec = replace(
            study.spec(case, "losses"), weights={}, price=price, priced=False, extend=Approach(interface, target)
        )
        optimum = study.optimise(grid, spec)
        reached = complex(interface.reached(optimum.points)[0])
        distance = abs(reached - target)
        if allowed is not None and distance > allowed:
            row = ("ext_grid", grid.units["ext_grid"].labels[interface.columns[0]], "tolerance_mva", allowed, distance)
            raise Infeasible(
                f"the nearest exchange is {reached.real:.6g} MW and {reached.imag:.6g} Mvar, which misses the set "
                f"point by {distance:.6g} MVA, while tolerance_mva is {allowed:g}",
                pd.DataFrame([row], columns=VIOLATION_COLUMNS),
            )
        if study.model.enforces_limits:  # Holding the exchange is a limit.
            spare = np.inf if allowed is None else allowed - distance
            optimum = at_least_cost(study, grid, interface, optimum, spare)
            distance = abs(complex(interface.reached(optimum.points)[0]) - target)
        optimum = replace(optimum, objective=distance**2)
        result = SetpointResult(**study.fields(optimum, tabulate(case, optimum.points)), distance_mva=distance)
    publish(net, result)
    return result

"""The few steps of a horizon that decide whether a grid is strong enough."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.engine.over_steps import Solved
from pp_linopf.engine.parts import BLOCK_VALUES, Blocks, in_each_part
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.study import Study
from pp_linopf.errors import warn
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import are_movable, column_names, excesses, flow_limits
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.studies.pf_series.run import given_or_from_controllers

_NEAR = 0.2
"""A limit is near if less than this share of its typical range is left: 0.02 pu, or 20 points of loading."""


@with_shared_help
def critical_steps(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    step_h: float | None = None,
    *,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    run_control: bool | None = True,
) -> pd.Index:
    """Find the few steps at which some limit is at its worst, and is near its bound or beyond it.

    Every step gets its exact power flow, as in `run_pf_series`. A limit is near within 0.02 pu, 20 points of loading,
    or a fifth of a limit on power. A step that has no power flow is critical too.

    The steps are those of the net as it is switched and built now. After a fault, or with a new plant, others may be
    worse. `run_contingencies` and `run_hosting_capacity` take all the profiles, and find their own.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. It is not changed.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` needs it; if given, it must agree with the times.
    weights : list, Series, dict or None, default None
        As for `run_pf_series`. They let times be uneven, and change nothing else: a limit holds at every step.
    run_control : bool or None, default True
        Whether the net's controllers act, as in `run_pf_series`.

    Returns
    -------
    Index
        The labels of those steps, in the order of the profiles. It is empty if no limit is ever near.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible, SolverFailed
        If no step at all has a power flow.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> scaling = pd.DataFrame({load: [0.5, 1.2, 0.8, 1.0] for load in net.load.index})
    >>> lo.critical_steps(net, {("load", "scaling"): scaling}).tolist()
    [1]
    """
    # Unlike `studying`, this leaves the net's flags alone even if it fails: it is a question, and fills no tables.
    study = Study(net, "successive", run_control=run_control, on_failure="skip", keep=[])
    profiles = given_or_from_controllers(study, profiles)
    horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True, needs_length=False, in_parts=True)
    is_critical, near = np.ones(len(horizon.steps), bool), []
    for rows, found in in_each_part(study, horizon, _near_limits, Blocks(values=BLOCK_VALUES)):
        if isinstance(found, Solved):
            table, is_critical[rows] = found.extra, ~found.record.solved_rows()
            near.append(table.assign(step=rows[table["step"].to_numpy(np.intp)]))
    table = pd.concat([own for own in near if len(own)] or near[:1]).sort_values(
        "excess", ascending=False, kind="stable"
    )
    is_critical[table.drop_duplicates(["state", "limit"])["step"].to_numpy(np.intp)] = True
    return horizon.steps[is_critical]


def _near_limits(study: Study, part: Horizon) -> Solved:
    """`extra` has a row for each limit that comes near in this switching state, with its worst step in this part.

    A voltage that is held at a set point near its limit is the same at every step, and makes none critical.
    """
    case = study.read(part, optimise=False)
    grid, flows = with_limits(case), study.flows(case)
    if not (limits := flow_limits(grid)):
        warn("the net has no limits, so no step is critical. Set them, as add_limits(net) does")
    excess = np.fmax(excesses(limits, flows.points), -np.inf)
    near = np.flatnonzero(excess.max(axis=0) > np.where(are_movable(grid, limits), -_NEAR, TOLERANCE))
    names, state = column_names(limits), case.topology.energised.tobytes() + case.topology.bus_node.tobytes()
    table = pd.DataFrame({"step": excess[:, near].argmax(axis=0), "excess": excess[:, near].max(axis=0)})
    table = table.assign(
        state=hashlib.sha1(state).hexdigest(), limit=pd.Series([names[own] for own in near], dtype=object)
    )
    return Solved.series(case, flows, tabulate(case, flows.points, optimised=False), extra=table).reduced(study)

"""The few steps of a horizon that decide whether a grid is strong enough."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.study import Study
from pp_linopf.engine.switching_states import Solved, in_each_state
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import are_movable, excesses, flow_limits
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.studies.pf_series.run import given_or_from_controllers, series_of_state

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
    study = Study(net, "successive", run_control=run_control, on_failure="skip")
    horizon = study.horizon(
        given_or_from_controllers(study, profiles), step_h, weights, charging, keeps_sessions=True, needs_length=False
    )
    is_critical = np.zeros(len(horizon.steps), bool)
    for rows, found in in_each_state(study, horizon, partial(series_of_state, study)):
        if isinstance(found, Solved):
            is_critical[rows[_worst_steps(found.extra, found.optimum.points)]] = True
        is_critical[rows[~found.record.solved_rows()] if isinstance(found, Solved) else rows] = True
    return horizon.steps[is_critical]


def _worst_steps(grid: Grid, points: OperatingPoints) -> list[int]:
    """A voltage that is held at a set point near its limit is the same at every step, and makes none critical."""
    limits = flow_limits(grid)
    if not limits:
        warn("the net has no limits, so no step is critical. Set them, as add_limits(net) does")
        return []
    excess = np.nan_to_num(excesses(limits, points), nan=-np.inf)
    least = np.where(are_movable(grid, limits), -_NEAR, TOLERANCE)
    return excess.argmax(axis=0)[excess.max(axis=0) > least].tolist()

"""Where the result of an approximate model lies outside the range in which that model has a meaning."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.models.base import Model

_POWER_FLOW_RANGE_PU = 0.2
"""The papers test their power flows down to 0.81 pu, where the voltages are 1 to 3 % off."""

_OPTIMUM_RANGE_PU = 0.15
"""An optimiser exploits a model's error, so its results get a narrower voltage range."""

_MOST_ANGLE_DEGREE = 15.0
"""A flow that shifts the angle this far across a reactance also lowers the voltage by 3.5 %, unseen by the models."""

_NEGATIVE_LOSSES = 1e-4
"""As a share of the largest flow. A smaller gain of energy is lost in the tables' rounding."""


def beyond_range(grid: Grid, model: Model, points: OperatingPoints, optimised: bool) -> dict[str, Array]:
    """Warnings, each with a mark on the steps to which it applies. Steps that are NaN get none."""
    if not model.near_nominal_only:
        return {}
    reach, vm = _OPTIMUM_RANGE_PU if optimised else _POWER_FLOW_RANGE_PU, points["vm"]
    advice = f"where model {model.name!r} is not valid: check the result with verify, or use 'successive'"
    return {
        f"voltages leave the range of {1 - reach:g} to {1 + reach:g} pu, {advice}": (
            (vm.min(axis=1) < 1 - reach) | (vm.max(axis=1) > 1 + reach)
        ),
        f"a voltage angle is more than {_MOST_ANGLE_DEGREE:g} degrees from no load, {advice}": _large_angles(
            grid, points
        ),
        f"the branch flows of model {model.name!r} add up to negative losses, which is an error of that model. "
        + (
            "The objective, the slack's power and the summary use the model's loss formula instead"
            if optimised
            else "So its slack's power is too low: use 'successive'"
        ): _gains_energy(grid, points),
    }


def _currents(points: OperatingPoints) -> Array:
    """The branch currents, or without them the apparent powers, which are about the same near 1 pu."""
    return points[CURRENTS[0]] if CURRENTS[0] in points.arrays else np.abs(points["s_start"])


def _large_angles(grid: Grid, points: OperatingPoints) -> Array:
    """Marks steps with large angles. A year of angles is slow to compute, so a bound from the currents comes first."""
    data, most = grid.branches, np.deg2rad(_MOST_ANGLE_DEGREE)
    largest = np.fmax.reduce(_currents(points), axis=0, initial=0.0) * np.abs(data.z).max(axis=0)
    if grid.tree.along(largest[None], signed=False).max() < most / 2:
        return np.zeros(len(points), bool)
    across = (data.z * points["s_start"].conj()).imag
    return np.asarray((np.abs(grid.tree.along(across)) > most).any(axis=1))


def _gains_energy(grid: Grid, points: OperatingPoints) -> Array:
    """A grid with a negative resistance, such as some equivalents have, can truly gain energy."""
    data = grid.branches
    if (data.skew != 1).any() or (data.z.real[:, data.element != "trafo3w"] < 0).any():
        return np.zeros(len(points), bool)
    losses = points["losses"] if "losses" in points.arrays else (points["s_start"] + points["s_end"]).real.sum(axis=1)
    return np.asarray(losses < -_NEGATIVE_LOSSES * _currents(points).max(axis=1, initial=0.0) - 1e-9)

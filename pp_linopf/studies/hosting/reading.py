"""The arguments that describe a new plant, checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number, option
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.controllers.inverters import QModel
from pp_linopf.grid.plant import Plant
from pp_linopf.options import CosPhiMode
from pp_linopf.reading.controllers.inverters import read_q_model
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.times import same_times

_HIGHEST_SHAPE = 1.5
"""A plant can pass its nameplate a little. More than this is a shape in percent or in MW."""

_LEAST_COS_PHI = 0.1


def steps_of_shape(shape: Any) -> pd.Index:
    """For a study without profiles."""
    return shape.index if isinstance(shape, pd.Series | pd.DataFrame) else pd.RangeIndex(len(_values(shape)))


def read_plant(
    horizon: Horizon, kind: str, shape: Any, cos_phi: Any, cos_phi_mode: Any, q_model: Any, max_curtailment: Any
) -> Plant:
    allowance = number("max_curtailment", max_curtailment, 0.0)
    if allowance >= 1:
        raise InvalidInput(f"max_curtailment is a share of the energy below 1, such as 0.03, and not {allowance:g}")
    model, factor = read_power_factor(kind == "load", cos_phi, cos_phi_mode, q_model)
    shape = None if shape is None else read_shape(shape, horizon.steps)
    if allowance and shape is not None and horizon.weights is not None and not shape @ horizon.weights:
        raise InvalidInput("shape is zero at every step whose weight is not, so the plant has no energy to curtail")
    return Plant(shape=shape, q_model=model, factor=factor, allowance=allowance)


def read_power_factor(is_load: bool, cos_phi: Any, cos_phi_mode: Any, q_model: Any) -> tuple[QModel, float]:
    """A Q model and its factor. For a plain `cos_phi`, that is the Mvar that are fed in for each MW."""
    model, factor = _reactive(cos_phi, cos_phi_mode, q_model)
    if is_load and cos_phi_mode is None and model.kind == "of_p" and factor > 0:
        _warn_of_capacitive_load(factor, "cos_phi" if q_model is None else "the cosphi of q_model")
    return model, factor


def with_fault_current(plant: Plant, fault_current_pu: Any) -> Plant:
    return replace(plant, fault_current_pu=number("fault_current_pu", fault_current_pu, 0.0, 20.0))


def read_voltage_change(most: Any) -> float | None:
    return None if most is None else number("max_vm_change_pu", most, 1e-6, 0.5)


def _values(shape: Any) -> Array:
    try:
        values = np.array(shape, float)
    except (TypeError, ValueError):
        values = np.empty(())
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1 or not len(values):
        raise InvalidInput("shape must be a list, array or Series of numbers, with one for each step")
    return values


def read_shape(shape: Any, steps: pd.Index) -> Array:
    values = _values(shape)
    if len(values) != len(steps):
        raise InvalidInput(f"shape has {len(values)} values, but profiles has {len(steps)} steps")
    own = shape.index if isinstance(shape, pd.Series | pd.DataFrame) else steps
    if not (own.equals(steps) or own.equals(pd.RangeIndex(len(steps))) or same_times(own, steps)):
        raise InvalidInput("shape: its index differs from that of the profiles. Align it, or pass its bare values")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InvalidInput(f"shape must be zero or more, but is {values[bad][0]} at step {steps[bad.argmax()]}")
    if not values.any():
        raise InvalidInput("shape is zero at every step, so that any size would fit")
    if values.max() > _HIGHEST_SHAPE:
        warn(f"shape reaches {values.max():.4g}, but is the output for each MW of the plant. Divide it by its rating")
    return values


def _reactive(cos_phi: Any, mode: Any, q_model: Any) -> tuple[QModel, float]:
    cos_phi = number("cos_phi", cos_phi, -1.0, 1.0)
    if abs(cos_phi) < _LEAST_COS_PHI:
        raise InvalidInput(f"cos_phi must be at least {_LEAST_COS_PHI} in size, such as -0.95, and not {cos_phi:g}")
    if q_model is None:
        return QModel("of_p"), float(np.sqrt(1 - cos_phi**2) / _with_sign_of_mode(cos_phi, mode))
    if abs(cos_phi) != 1 or mode is not None:
        other = "cos_phi" if mode is None else "cos_phi_mode"
        raise InvalidInput(f"{other} and q_model both give the reactive power: drop one of them")
    try:
        model, factor = read_q_model(q_model)
        return model, float(np.asarray(factor, float).item())
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise InvalidInput(f"q_model: {error}") from None


def _with_sign_of_mode(cos_phi: float, mode: Any) -> float:
    """Underexcited absorbs reactive power, whether it is a plant or a load."""
    if mode is None:
        return cos_phi
    if option("cos_phi_mode", mode, CosPhiMode) == "underexcited":
        return -abs(cos_phi)
    if cos_phi < 0:
        raise InvalidInput(
            f"cos_phi={cos_phi:g} absorbs reactive power, but cos_phi_mode='overexcited' feeds it in: drop the sign"
        )
    return cos_phi


def _warn_of_capacitive_load(tan_phi: float, source: str) -> None:
    """A planner who writes 0.95 for a load means an inductive one, for which the grid has less room."""
    cos_phi = f"cos_phi={1 / np.hypot(1.0, tan_phi):.3g}"
    warn(
        f"{source} is positive, so the new load is capacitive: it feeds in reactive power, which lifts the voltage. "
        f"For an ordinary, inductive load pass {cos_phi} with cos_phi_mode='underexcited', and for a capacitive one "
        "with cos_phi_mode='overexcited'"
    )

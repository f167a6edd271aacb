"""The arguments that describe a new plant, checked."""

from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.controllers.inverters import QModel
from pp_linopf.grid.plant import Plant
from pp_linopf.reading.controllers.inverters import read_q_model
from pp_linopf.reading.times import same_times

_HIGHEST_SHAPE = 1.5
"""A plant can pass its nameplate a little. More than this is a shape in percent or in MW."""

_LEAST_COS_PHI = 0.1


def steps_of_shape(shape: Any) -> pd.Index:
    """For a study without profiles."""
    return shape.index if isinstance(shape, pd.Series | pd.DataFrame) else pd.RangeIndex(len(_values(shape)))


def read_plant(steps: pd.Index, shape: Any, cos_phi: Any, q_model: Any, max_curtailment: Any) -> Plant:
    allowance = number("max_curtailment", max_curtailment, 0.0)
    if allowance >= 1:
        raise InvalidInput(f"max_curtailment is a share of the energy below 1, such as 0.03, and not {allowance:g}")
    model, factor = _reactive(cos_phi, q_model)
    return Plant(
        shape=None if shape is None else _shape(shape, steps), q_model=model, factor=factor, allowance=allowance
    )


def _values(shape: Any) -> Array:
    try:
        values = np.array(shape, float)
    except (TypeError, ValueError):
        values = np.empty(())
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1 or not len(values):
        raise InvalidInput("shape must be a list, array or Series of numbers, with one for each step")
    return values


def _shape(shape: Any, steps: pd.Index) -> Array:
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


def _reactive(cos_phi: Any, q_model: Any) -> tuple[QModel, float]:
    cos_phi = number("cos_phi", cos_phi, -1.0, 1.0)
    if abs(cos_phi) < _LEAST_COS_PHI:
        raise InvalidInput(f"cos_phi must be at least {_LEAST_COS_PHI} in size, such as -0.95, and not {cos_phi:g}")
    if q_model is None:
        return QModel("of_p"), float(np.sqrt(1 - cos_phi**2) / cos_phi)
    if abs(cos_phi) != 1:
        raise InvalidInput("cos_phi and q_model both give the reactive power: drop one of them")
    try:
        model, factor = read_q_model(q_model)
        return model, float(np.asarray(factor, float).item())
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise InvalidInput(f"q_model: {error}") from None

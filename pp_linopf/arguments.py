"""Checks of plain arguments, whose errors name the argument."""

import math
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from pp_linopf.errors import InvalidInput, quoted


def option(name: str, value: Any, literal: Any) -> Any:
    """`value`, if it is one of the strings of a type in `options.py`."""
    allowed = get_args(literal)
    if not isinstance(value, str) or value not in allowed:
        raise InvalidInput(f"{name} must be one of {', '.join(map(repr, allowed))}, not {quoted(value)}")
    return value


def count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"from {least} to {most:,}" if most < math.inf else f"of {least} or more"
        raise InvalidInput(f"{name} must be a whole number {span}, not {quoted(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Text is refused, since "False" and "no" would count as True."""
    if value is None or (isinstance(value, Real | np.bool_) and value == value):
        return bool(value)
    raise InvalidInput(f"{name} must be True or False, not {quoted(value)}")


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and least <= float(value) <= most)
    ):
        span = (
            f" from {least:g} to {most:g}" if most < math.inf else f" of {least:g} or more" if least > -math.inf else ""
        )
        raise InvalidInput(f"{name} must be a finite number{span}, not {quoted(value)}")
    return float(value)

"""Checks of plain arguments, whose errors name the argument."""

import math
from numbers import Integral, Real
from typing import Any

from pp_linopf.errors import InvalidInput


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InvalidInput(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InvalidInput(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and least <= float(value) <= most)
    ):
        span = (
            f" from {least:g} to {most:g}" if most < math.inf else f" of {least:g} or more" if least > -math.inf else ""
        )
        raise InvalidInput(f"{name} must be a finite number{span}, not {value!r}")
    return float(value)

"""The standard types of lines and transformers, and the voltages for which they are made."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array

LEVELS_KV = {"LV": (0.0, 1.0), "MV": (1.0, 60.0), "HV": (60.0, np.inf)}
"""By a line type's `voltage_rating`: above the first voltage, and up to the second."""

_RATED_KV = re.compile(r"(?:\d/(\d+) kV|ST1A (\d+\.\d))$")
"""As pandapower's names end: "12/20 kV" for a cable, and "ST1A 20.0" for an overhead line."""

_VOLTAGE_TOLERANCE = 0.12
"""A 21 kV winding serves a 20 kV bus, and a 0.42 kV one a 0.38 kV bus."""


def standard_type(net: pandapowerNet, element: str, name: Any) -> Mapping[str, Any] | None:
    """From `net.std_types`, or else from pandapower's own library, which an imported net may lack."""
    from pandapower.std_types import basic_std_types

    own = net.get("std_types", {}).get(element, {})
    found: Mapping[str, Any] | None = own[name] if name in own else basic_std_types().get(element, {}).get(name)
    return found


def line_type_fits(name: str, data: Mapping[str, Any], kv: Array) -> Array:
    """A type that says nothing of its voltage fits everywhere."""
    low, high = LEVELS_KV.get(data.get("voltage_rating", ""), (0.0, np.inf))
    if rated := _RATED_KV.search(name):
        high = min(high, float(rated[1] or rated[2]) * (1 + _VOLTAGE_TOLERANCE))
    return np.asarray((kv > low) & (kv <= high))


def trafo_type_fits(data: Mapping[str, Any], hv_kv: Array, lv_kv: Array) -> Array:
    deviations = (np.abs(data[f"vn_{side}_kv"] / kv - 1) for side, kv in (("hv", hv_kv), ("lv", lv_kv)))
    return np.asarray(np.maximum(*deviations) <= _VOLTAGE_TOLERANCE)

"""The argument `negligible`: for each quantity that has limits, a change that is too small to count."""

from collections.abc import Mapping
from typing import Any

from pp_linopf.arguments import number
from pp_linopf.errors import InvalidInput, listed, quoted

_LARGEST = {
    "vm_pu": 0.5, "loading_percent": 100.0, "s_mva": 1e6, "p_mw": 1e6, "q_mvar": 1e6, "angle_degree": 180.0,
    "unbalance_percent": 100.0,
}  # fmt: skip
"""The largest value accepted for each quantity. More suggests a wrong unit, such as a voltage in percent."""

USUAL_NEGLIGIBLE = {"vm_pu": 0.001, "loading_percent": 1.0}


def read_negligible(negligible: Any) -> dict[str, float]:
    if negligible is None:
        return {}
    if not isinstance(negligible, Mapping):
        raise InvalidInput(f"negligible must be a dict such as {USUAL_NEGLIGIBLE}, not {type(negligible).__name__}")
    if unknown := [quoted(key) for key in negligible if key not in _LARGEST]:
        raise InvalidInput(f"negligible has {listed(unknown, 3)}, but its keys are {listed(map(repr, _LARGEST))}")
    return {key: number(f"negligible[{key!r}]", change, 0.0, _LARGEST[key]) for key, change in negligible.items()}


def quantity_of(limit: str) -> str | None:
    """The key of `negligible` that widens a limit such as "max_vm_pu". None if there is none, as for a Q curve."""
    side, _, quantity = limit.replace("_from_", "_").replace("_to_", "_").partition("_")
    return quantity if side in ("min", "max") and quantity in _LARGEST else None

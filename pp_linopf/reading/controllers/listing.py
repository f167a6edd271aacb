"""Which controllers a study follows, and their attributes, checked."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.reading.tables import Table, Tables

TAP_CONTROLS = ("DiscreteTapControl", "ContinuousTapControl")
DROOPS = ("DroopControl", "VDroopControl_local")
CHARACTERISTICS = ("CharacteristicControl", "VmSetTapControl")
_KNOWN = (
    *TAP_CONTROLS, *DROOPS, *CHARACTERISTICS, "DiscreteShuntController", "DERController", "BinarySearchControl",
    "ConstControl",
)  # fmt: skip

_REQUIRED: Any = object()


def pandapower_class(thing: Any) -> str:
    """The name of its class, if that is pandapower's own. A user's subclass may do anything, and gets ""."""
    return type(thing).__name__ if type(thing).__module__.startswith("pandapower.control") else ""


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One row of `net.controller`."""

    tables: Tables
    label: Any
    kind: str
    controller: Any
    levels: tuple[float, ...]
    order: float

    @property
    def name(self) -> str:
        return f"controller {self.label} ({self.kind})"

    @property
    def timing(self) -> dict[str, Any]:
        return {"levels": self.levels, "order": self.order}

    def refusal(self, text: str) -> InvalidInput:
        return InvalidInput(f"{self.name}: {text}")

    def get(self, attribute: str, default: Any = _REQUIRED) -> Any:
        """Read an attribute without `getattr`, which makes some controllers log and change their own state."""
        value = vars(self.controller).get(attribute, default)
        if value is _REQUIRED:
            raise self.refusal(f"it has no {attribute}")
        return value

    def numbers(self, attribute: str, count: int, default: Any = _REQUIRED, *, may_be_nan: bool = False) -> Array:
        """One for each element. A single number serves them all."""
        given = self.get(attribute, default)
        try:
            values = np.broadcast_to(np.asarray(given, float).ravel(), (count,))
        except (TypeError, ValueError):
            values = None
        if values is None or not (may_be_nan or np.isfinite(values).all()):
            expected = "a number" if count == 1 else f"a number, or one for each of its {count} elements"
            raise self.refusal(f"{attribute} must be {expected}, not {quoted(given)}")
        return values

    def number(self, attribute: str, default: Any = _REQUIRED) -> float:
        return float(self.numbers(attribute, 1, default)[0])

    def rows(self, table: str, attribute: str) -> Array:
        """The rows of a table that an attribute names."""
        labels = np.atleast_1d(np.asarray(self.get(attribute)))
        rows = self.tables[table].positions(labels)
        if (rows < 0).any():
            raise self.refusal(f"its {attribute} names {table} {listed(labels[rows < 0])}, which does not exist")
        return rows


def is_asked_for(tables: Tables) -> bool:
    return bool(tables.options.get("run_control"))


def entries_in_service(tables: Tables) -> list[Entry]:
    """A controller whose law is not known here is refused: to leave it out would mislead."""
    table = tables["controller"]
    entries = []
    for row in np.flatnonzero(table.live).tolist():
        controller, label = table.raw("object")[row], table.labels[row]
        if (kind := pandapower_class(controller)) in _KNOWN:
            levels, order = _timing(table, row)
            entries.append(
                Entry(tables=tables, label=label, kind=kind, controller=controller, levels=levels, order=order)
            )
        else:
            hint = "use tap_dependency_table, " * (kind == "TapDependentImpedance")
            tables.errors.append(
                f"controller {label} ({type(controller).__name__}): its law is not known, so run_control=True cannot "
                f"follow it: {hint}take it out of service, or pass run_control=False"
            )
    return entries


def _timing(table: Table, row: int) -> tuple[tuple[float, ...], float]:
    try:
        levels, order = np.asarray(table.raw("level")[row], float).ravel(), float(table.raw("order")[row])
    except (TypeError, ValueError):
        levels, order = np.array([np.nan]), np.nan
    if not np.isfinite([*levels, order]).all():
        raise InvalidInput(f"controller {table.labels[row]}: its level and its order must be numbers")
    return tuple(levels.tolist()), order


def warn_of_ignored(tables: Tables, can_follow: bool) -> None:
    """Warn of controllers that the study does not follow, unless the user has passed `run_control=False`."""
    asked = tables.options.get("run_control")
    if (asked is not None and not asked) or not tables.has_rows("controller"):
        return
    table = tables["controller"]
    kinds = Counter(type(controller).__name__ for controller in table.raw("object")[table.live])
    if kinds:
        named = listed((f"{count} {kind}" for kind, count in kinds.items()), most=20)
        advice = "Pass run_control=True to follow them, or" if can_follow else "This study cannot follow them. Pass"
        tables.warnings.append(
            f"net.controller: {named} not followed, so what they control stays at its present value, as in a plain "
            f"runpp. The grid as operated can behave very differently. {advice} run_control=False to silence this"
        )

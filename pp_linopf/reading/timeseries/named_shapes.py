"""Shapes by their names: the columns of the user's DataFrame, or of SimBench's `net.profiles`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.reading.names import as_text
from pp_linopf.reading.tables import as_number

SUFFIXES = ("_pload", "_qload")
"""SimBench gives each kind of load one shape for P and one for Q."""

_SIMBENCH_TABLES = {"load": ("load",), "storage": ("storage",)} | dict.fromkeys(
    ("sgen", "gen"), ("renewables", "powerplants")
)

_CONSUMERS = ("load", "asymmetric_load", "motor", "ward", "xward")
"""Only these look for such shapes. In SimBench, "lv_rural1" is the generation of the grid of "lv_rural1_pload"."""


_STANDBY = 0.01
"""A measured shape can be below zero by this much while the plant stands still. That counts as no output."""


class NamedShapes:
    """`shapes` is a DataFrame or a dict of them. None takes the net's. All have the same `steps`."""

    def __init__(self, net: pandapowerNet, shapes: Any) -> None:
        self.is_given, shapes = shapes is not None, net.get("profiles") if shapes is None else shapes
        frames = list(shapes.values()) if isinstance(shapes, Mapping) else [shapes]
        if not frames or not all(isinstance(frame, pd.DataFrame) for frame in frames):
            raise InvalidInput(
                f"shapes must be a DataFrame with a column for each shape, not {quoted(shapes)}"
                if self.is_given
                else "shapes are required, since the net has no `profiles` as SimBench's nets do"
            )
        frames = [frame for frame in frames if not frame.empty]
        if not frames or not all(frame.index.equals(frames[0].index) for frame in frames):
            raise InvalidInput("shapes: all need the same steps, and at least one")
        self.steps: pd.Index = frames[0].index
        self._for_all = _by_name(frames)
        # SimBench has a table for each kind of element, and uses one name in several for different shapes.
        tables = shapes if isinstance(shapes, Mapping) else {}
        self._by_element = {
            element: _by_name([tables[key] for key in keys if key in tables and not tables[key].empty])
            for element, keys in _SIMBENCH_TABLES.items()
        }

    def values(self, element: str, name: str, suffix: str = SUFFIXES[0]) -> Array:
        """At each step, for an element of this table."""
        by_name, about = self._for_all | self._by_element.get(element, {}), f"the shape {quoted(name)}"
        found = (by_name.get(f"{name}{suffix}") if element in _CONSUMERS else None) or by_name.get(name)
        if found is None:
            raise InvalidInput(f"{about} is missing. There are {listed(map(repr, by_name))}")
        if not all(other.equals(found[0]) for other in found[1:]):
            raise InvalidInput(f"{about} is given twice, with other values")
        is_numeric = found[0].dtype.kind in "fiub"
        values = (found[0] if is_numeric else found[0].map(as_number)).to_numpy(float, na_value=np.nan)
        if len(gaps := self.steps[~np.isfinite(values)]):
            raise InvalidInput(f"{about} is NaN or no finite number at step {listed(gaps, 3)}")
        return values

    def steps_beside(self, profiles: Any) -> pd.Index:
        """The steps of a study of new units, in which the net follows these `profiles`, if any."""
        if profiles is None and not self.is_given:
            warn(
                "the new units follow the year in net.profiles, but the net's own loads and plants stand still. Pass "
                "profiles_from_shapes as profiles"
            )
        return self.steps

    def output_at(self, steps: pd.Index, element: str, name: str) -> pd.Series:
        """For a new unit, per MW of its size. If `steps` are some of the shapes' own, only those are taken."""
        values = pd.Series(self.values(element, name), self.steps)
        if len(steps) < len(values) and values.index.is_unique and steps.isin(values.index).all():
            # Two tables that are both numbered from 0 share their labels by chance, whatever their steps' lengths.
            if steps.equals(pd.RangeIndex(len(steps))):
                warn(
                    f"the shapes have {len(values)} steps and the profiles have {len(steps)}, so only the first "
                    "are taken. "
                    "That is right only if both begin together and have steps of one length. Pass shapes for just "
                    "those steps to silence this"
                )
            values = values.loc[steps]
        output = values.to_numpy()
        return pd.Series(np.where((output < 0) & (output >= -_STANDBY), 0.0, output), values.index)


def _by_name(frames: list[pd.DataFrame]) -> dict[str, list[pd.Series]]:
    by_name: dict[str, list[pd.Series]] = {}
    for frame in frames:
        for name, column in frame.items():
            by_name.setdefault(as_text(name), []).append(column)
    return by_name

"""The limits that the net breaks before any request, widened to the values that they have at each step.

They are found once, for the net as it comes. So what `negligible` allows is always counted from the same place, and
does not add up along the queue.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.reading.tables import Overlay, Tables


@dataclass
class ToleratedLimits:
    """By table and column, a row for each `step` and `label` at which the limit is broken, with its `value` there."""

    cells: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)

    def add(self, columns: Overlay, tables: Tables, steps: Array) -> None:
        """From profiles at some steps, which are NaN where nothing is broken."""
        for key, values in columns.items():
            step, row = np.nonzero(~np.isnan(values))
            new = pd.DataFrame({"step": steps[step], "label": tables[key[0]].labels[row], "value": values[step, row]})
            self.cells[key] = pd.concat([self.cells[key], new]) if key in self.cells else new

    def without(self, replaced: Collection[tuple[str, Any]]) -> "ToleratedLimits":
        """New equipment need not be allowed the overload of the old."""
        return ToleratedLimits(
            {
                key: own[~own["label"].isin([label for name, label in replaced if name == key[0]])]
                for key, own in self.cells.items()
            }
        )

    def at(self, steps: Array, tables: Tables) -> dict[tuple[str, str], Array]:
        """As profiles at some distinct steps."""
        columns = {}
        for key, own in self.cells.items():
            if (is_due := (rows := pd.Index(steps).get_indexer(own["step"])) >= 0).any():
                columns[key] = np.full((len(steps), tables[key[0]].size), np.nan)
                columns[key][rows[is_due], tables[key[0]].index.get_indexer(own["label"][is_due])] = own["value"][
                    is_due
                ]
        return columns

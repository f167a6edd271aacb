"""What the followed controllers did, as a result keeps it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OUTPUTS_BEFORE, OperatingPoints

CONTROLLERS_KEY = "OPF_controllers"
"""In the net while its latest result followed controllers: the `ControlRecord`, as JSON text."""


@dataclass(frozen=True, kw_only=True)
class ControlRecord:
    """For each point and cell, its value `before` the controllers acted and `after`.

    `before` is NaN where the table's own value is the start. A controller without any cell was not followed.
    """

    cells: list[Cell]
    before: Array
    after: Array

    @staticmethod
    def of(grid: Grid, points: OperatingPoints) -> "ControlRecord | None":
        if grid.controllers is None:
            return None
        wiring = grid.controllers.wiring
        outputs, slots = [wiring.outputs[slot] for slot in wiring.written], wiring.written
        return ControlRecord(
            cells=[(_plain(output.controller), output.table, output.column, output.label) for output in outputs],
            before=np.where(wiring.resets[slots], np.nan, points[OUTPUTS_BEFORE][:, slots]),
            after=points[OUTPUTS][:, slots],
        )

    @staticmethod
    def joined(parts: Sequence["ControlRecord | None"], rows: Sequence[Array], points: int) -> "ControlRecord | None":
        """Each part goes to its `rows`. In some, a controller may have had nothing to control. There it is NaN."""
        cells = list(dict.fromkeys(cell for part in parts if part is not None for cell in part.cells))
        before, after = np.full((2, points, len(cells)), np.nan)
        for own, part in zip(rows, parts, strict=True):
            if part is not None:
                places = own[:, None], np.array([cells.index(cell) for cell in part.cells], np.intp)
                before[places], after[places] = part.before, part.after
        return ControlRecord(cells=cells, before=before, after=after) if cells else None

    def at(self, row: int) -> "ControlRecord":
        """One point, with the cells that were written there."""
        places = np.flatnonzero(~np.isnan(self.after[row]))
        cells = [self.cells[place] for place in places]
        return ControlRecord(cells=cells, before=self.before[[row]][:, places], after=self.after[[row]][:, places])

    def last_outputs(self, solved: Array) -> dict[Cell, Array]:
        """Each cell's value after the last of the points that are marked `solved`. Empty if none is."""
        last = np.flatnonzero(solved)[-1:]
        return dict(zip(self.cells, self.after[last].T, strict=True)) if len(last) else {}

    def by_column(self) -> dict[tuple[str, str], tuple[list[Any], list[int]]]:
        """The labels in each column of a table, and their places among the cells."""
        columns: dict[tuple[str, str], tuple[list[Any], list[int]]] = {}
        for place, (_, table, column, label) in enumerate(self.cells):
            labels, places = columns.setdefault((table, column), ([], []))
            labels.append(label)
            places.append(place)
        return columns

    def as_text(self) -> str:
        before = [None if np.isnan(value) else value for value in self.before[0].tolist()]
        return json.dumps({"cells": self.cells, "before": before, "after": self.after[0].tolist()})

    @staticmethod
    def from_text(text: str | dict[str, Any]) -> "ControlRecord":
        stored = json.loads(text) if isinstance(text, str) else text
        before, after = (np.array([stored[name]], float) for name in ("before", "after"))
        return ControlRecord(cells=[tuple(cell) for cell in stored["cells"]], before=before, after=after)


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label

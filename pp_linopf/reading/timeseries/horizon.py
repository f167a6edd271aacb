"""The steps that a study covers, and all that changes from one to the next."""

from dataclasses import dataclass, replace

import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.reading.tables import Overlay
from pp_linopf.reading.timeseries.charging import ChargingSessions
from pp_linopf.reading.timeseries.times import step_hours


@dataclass(frozen=True)
class Horizon:
    """`steps` are the user's labels, and `overlay` has the profiles. `step_h` is None where no study needs it.

    A horizon that `is_moment` is the net as it stands, which has no time.
    """

    steps: pd.Index
    overlay: Overlay
    step_h: float | None = None
    sessions: ChargingSessions | None = None
    is_moment: bool = False

    def timed(self, step_h: float | None) -> "Horizon":
        """With the length of a step, from the user's `step_h` or else from the times."""
        return replace(self, step_h=step_hours(self.steps, step_h, f"profiles {listed(self.overlay, 3)}"))

    def changed(self, changes: Overlay) -> "Horizon":
        return replace(self, overlay={**self.overlay, **changes})

    def at(self, rows: Array) -> "Horizon":
        """Some of the steps, which may repeat."""
        overlay = {key: values[rows] if len(values) > 1 else values for key, values in self.overlay.items()}
        return replace(self, steps=self.steps[rows], overlay=overlay)


MOMENT = Horizon(pd.RangeIndex(1), {}, is_moment=True)

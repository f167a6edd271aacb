"""What a study carries across a gap between chosen steps."""

import pandas as pd

from pp_linopf.errors import listed
from pp_linopf.grid.data import Grid
from pp_linopf.reading.tables import Tables


def warn_of_gaps(tables: Tables, grid: Grid, after_gaps: pd.Index) -> None:
    carried = {
        "stored energy": any(stores.free.any() for name, stores in grid.stores.items() if name != "charging"),
        "a ramp limit": bool(grid.ramps),
        "the position of a tap or bank": grid.has_memory or bool(grid.taps.move_cost.any()),
    }
    if len(after_gaps) and (names := [name for name, applies in carried.items() if applies]):
        tables.warnings.append(
            f"step {listed(after_gaps, 3)}: it does not follow the step before in time, but {' and '.join(names)} "
            "will carry over as if it did. To keep the steps apart, index the profiles by (period, time)"
        )

"""What weights, and gaps between chosen steps, can do to a schedule that the user would not expect."""

from collections.abc import Iterator

import numpy as np

from pp_linopf.errors import listed
from pp_linopf.grid.data import Grid
from pp_linopf.reading.timeseries.horizon import Horizon

_CURE = "To keep the steps apart, index the profiles by (period, time)"


def warnings_of_weights(grid: Grid, horizon: Horizon) -> Iterator[str]:
    if horizon.weights is None:
        return
    stores = [name for name, own in grid.stores.items() if own.free.any()]
    carried = {
        "stored energy": set(stores) - {"charging"},
        "a ramp limit": grid.ramps,
        "the position of a tap or bank": grid.has_memory or grid.taps.move_cost.any(),
    }
    names = [name for name, applies in carried.items() if applies]
    if names and horizon.gaps is not None and horizon.gaps.any():
        yield (
            f"step {listed(horizon.steps[horizon.gaps], 3)}: it does not follow the step before in time, but "
            f"{' and '.join(names)} will carry over as if it did. {_CURE}"
        )
    changes = (np.diff(horizon.weights, prepend=horizon.weights[0]) != 0) & ~grid.first_steps[:, 0]
    if stores and changes.any():
        yield (
            f"step {listed(horizon.steps[changes], 3)}: the weight changes here, but the energy of {listed(stores)} "
            f"carries over. What is charged at a low weight and used at a high one is a gain that is not real. {_CURE}"
        )
    if (is_free := horizon.weights == 0).any() and any(units.sheddable.any() for units in grid.units.values()):
        yield (
            f"step {listed(horizon.steps[is_free], 3)}: its weight is 0, so load can be shed there for nothing, in "
            "place of a peak charge or an investment, and that shows in no total. Give it a weight, or shed none"
        )

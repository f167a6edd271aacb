"""Branch ratings as polygons, with only those sides as rows that can matter.

Where all steps are solved at once, every row costs time at every step, and a polygon has dozens. But the units behind
a branch can push its flow towards a few of them only. The other sides wait until a solution breaks them.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.models.circle import Polygon
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program


class PolygonLimits:
    """Keeps each `power` within a polygon of its `size`, which is about its `rating`.

    All arrays have an entry for each pair of `steps` and `branches`. The steps must share one sparsity pattern, so a
    side that a branch needs at one of them is added at each.
    """

    def __init__(
        self, program: Program, polygon: Polygon, power: Expr, size: Expr, rating: Array, steps: Array, branches: Array
    ) -> None:
        self.program, self.polygon, self.power, self.size = program, polygon, power, size
        self.rating, self.steps = rating, steps
        self.branches, self.branch_of = np.unique(branches, return_inverse=True)
        self.waiting = np.ones((len(self.branches), len(polygon.sides)), bool)

    def add_within(self, low: Array, high: Array) -> None:
        """The sides near which a flow can come. `low` and `high` have its range for every branch of the grid."""
        least = np.full(len(self.branches), np.inf)
        np.minimum.at(least, self.branch_of, self.rating)
        self._add(self.polygon.sides_within(low[self.branches], high[self.branches], least))
        self.program.lazy_rows.append(self.add_broken)

    def add_broken(self, x: Array | None) -> bool:
        """The sides that a point breaks, or with None, all. Say whether there were any."""
        broken = self.waiting.copy()
        if x is not None:
            power, size = self.power.value(x), self.size.value(x)
            # Inside the circle that touches all sides, no side is broken.
            near = np.flatnonzero(np.abs(power) * np.abs(self.polygon.sides[0]) > size)
            pair, side = np.nonzero((power[near, None] * self.polygon.sides).real > size[near, None])
            broken[...] = False
            broken[self.branch_of[near[pair]], side] = True
            broken &= self.waiting
        if broken.any():  # Held back by one side, a flow often moves on to the next.
            self._add(broken | np.roll(broken, 1, axis=1) | np.roll(broken, -1, axis=1))
        return bool(broken.any())

    def _add(self, sides: Array) -> None:
        if (new := sides & self.waiting).any():
            pair, side = np.nonzero(new[self.branch_of])
            beyond = (self.power[pair] * self.polygon.sides[side]).real - self.size[pair]
            self.program.constrain(
                "rating", beyond, -np.inf, 0.0, violation_unit=self.rating[pair], step=self.steps[pair]
            )
            self.waiting &= ~new

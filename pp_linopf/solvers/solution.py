"""What a driver returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Status


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Where a driver ended. If `status` is "infeasible", `x` is the point of least violation, if one was found."""

    status: Status
    x: Array | None = None
    dual: Array | None = None
    slack: Array | None = None
    gap: float = 0.0
    warnings: tuple[str, ...] = ()

    def cost(self, program: Program) -> float:
        """The objective with its tie-breaks; infinite unless the status is "optimal"."""
        return program.objective(self.x, tie_breaks=True) if self.status == "optimal" and self.x is not None else np.inf

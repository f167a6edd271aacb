"""Generation besides the sgens that the optimisation can turn down: gens, and loads that feed in.

Such a unit has available what it gives at its set point, which is where it runs while no limit is broken.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import Units
from pp_linopf.opf.problem import Problem, StepwiseExtension


def fed_in(units: Units) -> Array:
    """At the set points, and 0 where a unit consumes."""
    return np.maximum(units.sign * units.p, 0.0)


class ShortfallCounts(StepwiseExtension):
    """Adds what some `units`, by table, give less than their set points to the objective. More earns nothing."""

    def __init__(self, units: dict[str, Array]) -> None:
        self.units = units

    def at_steps(self, steps: Array) -> "ShortfallCounts":
        return self

    def __call__(self, problem: Problem) -> None:
        program, grid = problem.program, problem.grid
        for name, on in self.units.items():
            units, power = grid.units[name], problem.dispatches[name]
            available = fed_in(units)[:, on]
            shortfall = program.variables(f"{name}_shortfall", (grid.steps, len(on)), 0.0, np.inf, scale=power.size[on])
            least = np.where(available > 0, available, -np.inf)
            program.constrain(f"{name}_shortfall", power.p[:, on] * units.sign + shortfall, least, np.inf)
            program.minimise(shortfall, grid.step_h)

"""A Grid, its devices, a model and an objective, assembled into one program."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.build import Build
from pp_linopf.devices.capability import limit_capability
from pp_linopf.devices.limits import export_grid, limit_grid
from pp_linopf.devices.objective import add_objective, typical_price
from pp_linopf.devices.parallel import tie_parallel_taps
from pp_linopf.devices.steppers import Positions, charge_moves, set_taps, switch_banks
from pp_linopf.devices.storage import store
from pp_linopf.devices.units import Dispatch, dispatch, link
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid, Steppers
from pp_linopf.models.base import Model
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program
from pp_linopf.results.point import Points
from pp_linopf.results.sharing import share_as_runpp
from pp_linopf.solvers.rounding import THOROUGH, Effort

MOST_VARIABLES = 10_000_000


@dataclass(frozen=True)
class Recipe:
    """How a problem is posed. `extend` lets a study add its own variables, rows and costs.

    `one_hot` asks for whole positions as a MILP; else `effort` bounds their search. Without `limited`,
    the grid's limits are left out, and without `priced`, the costs of shedding and of tap moves. `loadability`
    scales all fixed powers by one variable a step, `Problem.share`. `steps` labels the steps of a horizon, at whose
    end storage holds `final_energy`; with `final_energy_gives`, as nearly as the limits allow.
    """

    model: Model
    weights: Mapping[str, float] = field(default_factory=dict)
    whole_taps: bool = True
    one_hot: bool = False
    effort: Effort = THOROUGH
    limited: bool = True
    priced: bool = True
    loadability: bool = False
    price: float | None = None
    steps: pd.Index | None = None
    final_energy: Array | None = None
    final_energy_gives: bool = False
    extra_constraints: Callable[[Any], Any] | None = None
    extend: Callable[["Problem"], None] | None = None


class Problem:
    def __init__(self, grid: Grid, recipe: Recipe) -> None:
        recipe.model.check(grid)
        check_size(grid, recipe.model)
        self.grid, self.recipe = grid, recipe
        program = self.program = Program()
        price = (recipe.price or typical_price(grid, recipe.weights)) * grid.step_h
        program.cost_scale = price * grid.sizes.total
        network = self.network = recipe.model.network(program, grid, price)
        network.optimises = bool(recipe.weights or recipe.extend)
        build = self.build = Build(
            program, grid, network, recipe.model.exact, recipe.one_hot, recipe.limited, not recipe.model.closed_form
        )
        self.positions: dict[str, Positions] = {}
        self.shunts: dict[str, Expr] = {}
        self.share = program.variables("share", (grid.steps, 1), 0.0, 1.0, start=0.1) if recipe.loadability else None

        setting = None
        if len(grid.taps.place):
            additive = network.additive_taps and recipe.extra_constraints is None and not grid.taps.move_cost.any()
            self.positions["taps"], setting = set_taps(build, recipe.whole_taps, additive)
            tie_parallel_taps(build, self.positions["taps"].expr, recipe.whole_taps)
            self._use_positions(grid.taps, "taps", "tap_pos")
        network.connect(setting)
        self._connect_shunts()
        self.dispatches: dict[str, Dispatch] = {
            name: dispatch(build, units, self.share) for name, units in grid.units.items()
        }
        for name, units in grid.units.items():
            limit_capability(build, units, self.dispatches[name])
        self.energy: Expr | None = None
        if grid.batteries is not None:
            self.energy = store(
                build, grid.batteries, self.dispatches["storage"], recipe.final_energy, recipe.final_energy_gives
            )
        if grid.links is not None and "dcline_from" in grid.units:
            link(build, grid.links, self.dispatches["dcline_from"], self.dispatches["dcline_to"])
        if recipe.limited:
            limit_grid(build)
        add_objective(build, recipe.weights, self.dispatches, recipe.priced)
        if recipe.extend is not None:
            recipe.extend(self)
        if recipe.model.closed_form:
            program.lift_limits()
        if recipe.extra_constraints is not None:
            from pp_linopf.devices.user import add_user_constraints

            export_grid(build)
            add_user_constraints(build, recipe.extra_constraints, recipe.steps)

    def _use_positions(self, steppers: Steppers, key: str, column: str) -> None:
        weights, position = self.recipe.weights, self.positions[key].expr
        charge_moves(
            self.build,
            steppers,
            position,
            steppers.move_cost * weights.get("cost", float(self.recipe.priced)) + weights.get("switching", 0.0),
        )
        for name in np.unique(steppers.element):
            mine = steppers.element == name
            self.build.export(f"{name}_{column}", steppers.labels[mine], position[:, mine])

    def _connect_shunts(self) -> None:
        for name, shunts in self.grid.shunts.items():
            load = self.network.level[:, shunts.node] * shunts.power
            if shunts.controllable.any():
                self.positions["banks"], switched = switch_banks(self.build)
                load = load.replaced(np.flatnonzero(shunts.controllable), switched)
                self._use_positions(self.grid.banks, "banks", "step")
            self.network.draw(shunts.node, load)
            self.shunts[name] = load

    def points(self, x: Array, dual: Array | None) -> Points:
        grid, state = self.grid, self.network.state(x)
        arrays = {"vm": state.vm, "va": state.va, "s_start": state.s_start, "s_end": state.s_end}
        unknown = spread(complex(np.nan, np.nan), state.vm.shape, complex)
        arrays["price"] = unknown if dual is None else self.network.prices(x, dual) / grid.step_h
        for key in ("taps", "banks"):
            arrays[key] = self.positions[key].read(x) + 0.0 if key in self.positions else np.empty((grid.steps, 0))
        arrays |= {name: power.p.value(x) + 1j * power.q.value(x) for name, power in self.dispatches.items()}
        for name, load in self.shunts.items():
            arrays[f"shunt:{name}"] = self.network.drawn(x, grid.shunts[name].node, load)
        arrays |= self.network.extras(x)
        if self.energy is not None:
            arrays["energy"] = self.energy.value(x)
        if self.recipe.extra_constraints is None:
            share_as_runpp(grid, arrays, self.recipe.limited)
        return Points(arrays)


def check_size(grid: Grid, model: Model) -> None:
    free = sum(np.count_nonzero(units.controllable | units.regulates) for units in grid.units.values())
    variables = grid.steps * (grid.nodes + model.size_per_branch * len(grid.branches.start) + 3 * free)
    if variables > MOST_VARIABLES:
        raise InvalidInput(
            f"the program would have about {variables:,} variables, and {MOST_VARIABLES:,} is the most that is "
            "built: use fewer steps, buses or segments, or a rolling window"
        )

"""A Grid, its devices, a model and an objective, assembled into one program."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.capability import limit_capability
from pp_linopf.devices.controllers import Followed, as_network_sees_it
from pp_linopf.devices.controls import Positions, charge_moves, hold_off_load, set_taps, switch_banks
from pp_linopf.devices.limits import limit_grid, name_grid_quantities
from pp_linopf.devices.objective import add_objective, typical_price
from pp_linopf.devices.parallel import tie_parallel_taps
from pp_linopf.devices.peaks import charge_peaks
from pp_linopf.devices.phases import name_phase_quantities
from pp_linopf.devices.ramps import limit_ramps
from pp_linopf.devices.storage import Store
from pp_linopf.devices.units import Dispatch, connect_dc_lines, dispatch
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import DiscreteControls
from pp_linopf.grid.points import FORMULA_LOSSES, OBJECTIVE, OUTPUTS, OUTPUTS_BEFORE, OperatingPoints, energy_key
from pp_linopf.models.base import Model, TapSetting
from pp_linopf.opf.validity import beyond_range
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import LEAST_WEIGHT, Program
from pp_linopf.results.sharing import add_to_first_slacks, share_as_runpp
from pp_linopf.solvers.drivers.rounding import THOROUGH, SearchLimits

MOST_VARIABLES = 10_000_000
"""A larger program would exhaust the memory of an ordinary machine, so it is refused before it is built."""

_LIGHT_LOAD = 0.1
"""The search for the point of collapse starts at this share of the load, where a power flow is sure to exist."""


class ProgramTooLarge(InvalidInput):
    """The program has too many variables to be built. A study that takes a `window` adds that advice."""


class StepwiseExtension(ABC):
    """A study's own rows and costs, of which each belongs to one step. So its steps can be solved in batches."""

    @abstractmethod
    def __call__(self, problem: "Problem") -> None: ...

    @abstractmethod
    def at_steps(self, steps: Array) -> "StepwiseExtension": ...


@dataclass(frozen=True, kw_only=True)
class ProblemSpec:
    """How a problem is posed. `extend` lets a study add its own variables, rows and costs.

    `as_milp` solves for discrete positions as a MILP; otherwise `search_limits` bounds their search. Without `limited`,
    the grid's limits are left out, and without `priced`, the costs of shedding and of tap moves. Tap `moves` are priced
    between "consecutive" steps, "free", or "direct" from the present position at the lowest price of any step. With a
    `largest_share`, one variable a step, `Problem.share`, scales all fixed powers. `steps` labels the steps of a
    horizon, at whose end storage holds `final_energy`; with `final_energy_gives`, as nearly as the limits allow. With
    `one_round`, the caller repeats the solve for an iterative model. `holds_exchange` says that `extend` fixes the
    slacks' power, which fictitious losses would help to meet. With `objective_by_step`, the operating points of
    independent steps include each step's objective. With `sessions_may_fall_short`, vehicles may leave with less than
    their energy. With `may_pass`, the search among the controllers' positions only goes on from an optimum for which it
    is True. If `extend` adds a law that acts before any controller, such as a plant's Q(V), `replayed` gives the
    dispatched grid and a power flow function that obeys it. For `copies_by_step`, see `time_invariant_variables`.
    """

    model: Model
    weights: Mapping[str, float] = field(default_factory=dict)
    discrete_taps: bool = True
    as_milp: bool = False
    search_limits: SearchLimits = THOROUGH
    limited: bool = True
    priced: bool = True
    moves: Literal["consecutive", "free", "direct"] = "consecutive"
    largest_share: float | None = None
    price: float | None = None
    steps: pd.Index | None = None
    final_energy: Array | None = None
    final_energy_gives: bool = False
    sessions_may_fall_short: bool = False
    one_round: bool = False
    objective_by_step: bool = False
    holds_exchange: bool = False
    copies_by_step: bool = True
    extra_constraints: Callable[[Any], Any] | None = None
    extend: Callable[["Problem"], None] | None = None
    may_pass: Callable[[OperatingPoints], bool] | None = None
    replayed: Callable[[Grid, OperatingPoints | None], tuple[Grid, Callable[[Grid], Any]]] | None = None

    def move_prices(self, controls: DiscreteControls) -> Array:
        """What moving a tap or a bank by one position adds to the objective."""
        price = controls.move_cost * self.weights.get("cost", float(self.priced)) + self.weights.get("switching", 0.0)
        return {"consecutive": price, "free": 0 * price[:1], "direct": price.min(axis=0, keepdims=True)}[self.moves]

    def weighted_move_prices(self, grid: Grid, controls: DiscreteControls) -> Array:
        """As a program counts them. A move counts as often as its step does, but an off-load position is set once."""
        prices = self.move_prices(controls)
        if grid.weights is None:
            return prices
        return prices * np.where(controls.off_load, 1.0, grid.weights) / grid.mean_weight

    @property
    def is_stepwise(self) -> bool:
        """Whether each row and cost that a study or its user adds belongs to a single step."""
        return self.extra_constraints is None and (self.extend is None or isinstance(self.extend, StepwiseExtension))

    def at_steps(self, steps: Array) -> "ProblemSpec":
        """For some of the steps, which may repeat."""
        return replace(
            self,
            model=self.model.at_steps(steps),
            steps=None if self.steps is None else self.steps[steps],
            extend=self.extend.at_steps(steps) if isinstance(self.extend, StepwiseExtension) else self.extend,
        )

    def couples_steps(self, grid: Grid) -> bool:
        """Whether the best dispatch of one step depends on that of another."""
        positions = len(grid.taps.place) + len(grid.banks.place)
        moves_cost = (grid.taps.move_cost.any() or ("switching" in self.weights and positions)) and self.moves != "free"
        return bool(grid.has_time_coupling or moves_cost or self.couples_periods(grid))

    def couples_periods(self, grid: Grid) -> bool:
        """Whether something is decided for all steps at once, so that not even periods can be solved on their own."""
        return grid.peaks is not None or not self.is_stepwise or self.ties_positions(grid)

    def ties_positions(self, grid: Grid) -> bool:
        """Whether some tap or bank must have the same position at all steps."""
        return self.moves == "consecutive" and grid.has_off_load_positions


class Problem:
    """The program for one grid, and the expressions from which its operating points are read."""

    def __init__(self, grid: Grid, spec: ProblemSpec) -> None:
        spec.model.check(grid)
        check_size(grid, spec.model)
        self.grid, self.spec, self.program = grid, spec, Program()
        self.positions: dict[str, Positions] = {}
        self.shunts: dict[str, Expr] = {}
        self.dispatches: dict[str, Dispatch] = {}
        self.energies: dict[str, Expr] = {}
        self.peak: Expr | None = None
        self.share: Expr | None = None
        self.recorded: dict[str, Expr] = {}
        """What a study's `extend` wants to have in the operating points, as steps x items."""

        if grid.weights is not None:
            self.program.weighting = grid.counts / grid.mean_weight
        self.builder = self._start_network()
        self.network = self.builder.network
        self.followed = None if grid.controllers is None else Followed(self.builder, spec.model.name)
        self.network.connect(self._add_all_taps())
        self._add_shunts()
        self._add_units()
        self._couple_steps()
        self._add_grid_limits()
        if self.followed is not None:
            self.followed.obey(self.dispatches)
        add_objective(self.builder, spec.weights, self.dispatches, spec.priced)
        # The costs of a stepwise extension count as often as their step. Any other that is added is paid once.
        if not isinstance(spec.extend, StepwiseExtension):
            self.program.weighting = 1 / grid.mean_weight
        if spec.extend is not None:
            spec.extend(self)
        self.program.weighting = 1 / grid.mean_weight
        if self.network.power_balance is not None and self._depends_on_slack_power():
            self.network.power_balance.enforce()
        if not spec.model.enforces_limits:
            self.program.lift_limits()
        self._add_user_constraints()

    @staticmethod
    def within(grid: Grid, spec: ProblemSpec, low: Array, high: Array) -> "Problem":
        """With narrower ranges for `position_variables`, or NaN. Fixed taps get their tabulated impedances."""
        if grid.tap_impedances and (low == high)[:, [table.tap for table in grid.tap_impedances]].all():
            grid = grid.with_impedances_at(low)
        problem = Problem(grid, spec)
        variables, columns = problem.position_variables, problem.program.columns
        columns["lower"][variables] = np.fmax(columns["lower"][variables], low)
        columns["upper"][variables] = np.fmin(columns["upper"][variables], high)
        return problem

    @property
    def position_variables(self) -> Array:
        """The variables of the taps' and then the banks' positions, as steps x devices."""
        none = np.empty((self.grid.steps, 0), np.intp)
        return np.hstack([none, *(positions.expr.index[0] for positions in self.positions.values())])

    def _start_network(self) -> ProgramBuilder:
        grid, spec = self.grid, self.spec
        price = (spec.price or typical_price(grid, spec.weights)) * grid.step_h
        self.program.cost_scale = price * grid.sizes.total
        network = spec.model.network(self.program, as_network_sees_it(grid), price)
        network.optimises = bool(spec.weights or spec.extend)
        network.rewards_losses = spec.holds_exchange or (spec.extend is not None and not spec.weights)
        network.independent_steps = not spec.couples_steps(grid)
        if spec.largest_share is not None:
            self.share = self.program.variables("share", (grid.steps, 1), 0.0, spec.largest_share, start=_LIGHT_LOAD)
        return ProgramBuilder(
            program=self.program,
            grid=grid,
            network=network,
            copies_by_step=spec.copies_by_step,
            exact=spec.model.exact,
            as_milp=spec.as_milp,
            limited=spec.limited,
            boxes=spec.model.enforces_limits,
        )

    def _add_all_taps(self) -> TapSetting | None:
        free, followed = self._add_taps(), None if self.followed is None else self.followed.tap_setting()
        return free.followed_by(followed) if free and followed else free or followed

    def _add_taps(self) -> TapSetting | None:
        taps, spec = self.grid.taps, self.spec
        if not len(taps.place):
            return None
        # Costs, off-load taps and users' constraints need the position, which the additive form only approximates.
        may_be_additive = spec.extra_constraints is None and not (taps.move_cost.any() or taps.off_load.any())
        self.positions["taps"], setting = set_taps(self.builder, spec.discrete_taps, may_be_additive)
        tie_parallel_taps(self.builder, self.positions["taps"].expr, spec.discrete_taps)
        self._use_positions(taps, "taps", "tap_pos")
        return setting

    def _add_units(self) -> None:
        builder, grid = self.builder, self.grid
        for name, units in grid.units.items():
            followed = {} if self.followed is None else self.followed.powers_of(name)
            self.dispatches[name] = dispatch(builder, units, self.share, followed)
        for name, units in grid.units.items():
            limit_capability(builder, units, self.dispatches[name])
        if grid.dc_lines is not None and "dcline_from" in grid.units:
            connect_dc_lines(builder, grid.dc_lines, self.dispatches["dcline_from"], self.dispatches["dcline_to"])

    def _couple_steps(self) -> None:
        builder, grid, spec = self.builder, self.grid, self.spec
        for name in grid.stores:
            store = Store(builder, name, self.dispatches[name])
            if name == "charging":
                store.deliver(spec.sessions_may_fall_short)
            else:
                store.keep_in_range()
            if name == "storage" and spec.final_energy is not None:
                store.end_at(spec.final_energy, spec.final_energy_gives)
            self.energies[name] = store.energy
        for name in grid.ramps:
            limit_ramps(builder, name, self.dispatches[name])
        if grid.peaks is not None and "cost" in spec.weights:
            self.peak = charge_peaks(builder, grid.peaks, self.dispatches["ext_grid"], spec.weights["cost"])

    def _add_grid_limits(self) -> None:
        if self.spec.limited:
            limit_grid(self.builder)
            if self.grid.phases is not None:
                name_phase_quantities(self.builder, self.dispatches)

    def _depends_on_slack_power(self) -> bool:
        """Whether a cost, a limit or a further row can refer to what a slack supplies."""
        grid, spec = self.grid, self.spec
        if {"cost", "redispatch"} & set(spec.weights) or spec.extend or spec.extra_constraints or grid.controllers:
            return True
        return spec.model.enforces_limits and any(
            name in grid.ramps
            or bool(units.curves)
            or units.cos_phi_min[units.slack].any()
            or any(
                np.isfinite(limit[..., units.slack]).any()
                for limit in (units.p_min, units.p_max, units.q_min, units.q_max, units.s_max)
            )
            for name, units in grid.units.items()
            if units.slack.any()
        )

    def _add_user_constraints(self) -> None:
        """These come last, so that the other variables keep their places with or without them."""
        if self.spec.extra_constraints is not None:
            from pp_linopf.devices.user import add_user_constraints  # Pyomo is slow to import.

            name_grid_quantities(self.builder)
            add_user_constraints(self.builder, self.spec.extra_constraints, self.spec.steps)

    def _use_positions(self, controls: DiscreteControls, key: str, column: str) -> None:
        if self.spec.ties_positions(self.grid):
            self.positions[key] = hold_off_load(self.program, controls, self.positions[key])
        position = self.positions[key].expr
        charge_moves(
            self.builder,
            controls,
            position,
            self.spec.weighted_move_prices(self.grid, controls),
            self.spec.moves == "direct",
        )
        for name in np.unique(controls.element):
            mine = controls.element == name
            self.builder.name_quantity(f"{name}_{column}", controls.labels[mine], position[:, mine])

    def _add_shunts(self) -> None:
        for name, shunts in self.grid.shunts.items():
            load = self.network.level[:, shunts.node] * shunts.power
            if shunts.controllable.any():
                self.positions["banks"], switched = switch_banks(self.builder)
                load = load.replaced(np.flatnonzero(shunts.controllable), switched)
                self._use_positions(self.grid.banks, "banks", "step")
            self.network.draw(shunts.node, load)
            self.shunts[name] = load

    def objective(self, x: Array, steps: slice = slice(None)) -> float:
        return self.grid.mean_weight * self.program.objective(x, steps=steps)

    def points(self, x: Array, dual: Array | None) -> OperatingPoints:
        grid, state = self.grid, self.network.state(x)
        arrays = {"vm": state.vm, "va": state.va, "s_start": state.s_start, "s_end": state.s_end}
        hours = grid.step_h * np.maximum(grid.counts / grid.mean_weight, LEAST_WEIGHT)[:, None]
        unknown = spread(complex(np.nan, np.nan), state.vm.shape, complex)
        arrays["price"] = unknown if dual is None else self.network.prices(x, dual) / hours
        for key in ("taps", "banks"):
            arrays[key] = self.positions[key].read(x) + 0.0 if key in self.positions else np.empty((grid.steps, 0))
        arrays |= {name: power.p.value(x) + 1j * power.q.value(x) for name, power in self.dispatches.items()}
        for name, load in self.shunts.items():
            arrays[f"shunt:{name}"] = self.network.drawn(x, grid.shunts[name].node, load)
        if (balance := self.network.power_balance) is not None:
            arrays[FORMULA_LOSSES] = balance.losses(x)
            arrays["price"] += 0.0 if dual is None else balance.prices(dual) / hours
            add_to_first_slacks(grid, arrays, balance.slack_correction(x))
        arrays |= self.network.extras(x) | {name: expr.value(x) for name, expr in self.recorded.items()}
        arrays |= {energy_key(name): energy.value(x) for name, energy in self.energies.items()}
        if self.followed is not None:
            arrays[OUTPUTS], arrays[OUTPUTS_BEFORE] = self.followed.outputs.value(x), self.followed.regime.before
        independent = self.spec.steps is not None and not grid.has_time_coupling and self.spec.extra_constraints is None
        if independent and (self.spec.objective_by_step or self.followed is not None):
            arrays[OBJECTIVE] = self.program.objective_by_step(x, grid.steps)
        if self.spec.extra_constraints is None:
            share_as_runpp(grid, arrays, self.spec.limited)
        return OperatingPoints(arrays)

    def warnings(self, x: Array, points: OperatingPoints) -> dict[str, Array]:
        """Reasons not to trust a solution, each with a mark on the steps to which it applies."""
        own = self.network.warnings(x)
        # Fictitious losses already explain why a model has left its range, so those steps get no second warning.
        unexplained = ~np.any([np.zeros(self.grid.steps, bool), *own.values()], axis=0)
        beyond = beyond_range(self.grid, self.spec.model, points, self.network.optimises)
        return own | {message: steps & unexplained for message, steps in beyond.items()}


def check_size(grid: Grid, model: Model) -> None:
    free = sum(np.count_nonzero(units.controllable | units.regulates) for units in grid.units.values())
    variables = grid.steps * (grid.nodes + model.size_per_branch * len(grid.branches.start) + 3 * free)
    if variables > MOST_VARIABLES:
        raise ProgramTooLarge(
            f"the program would have about {variables:,} variables, and {MOST_VARIABLES:,} is the most that is "
            "built: use fewer steps, buses or segments"
        )

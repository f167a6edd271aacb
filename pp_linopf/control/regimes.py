"""From a dispatch to the controllers' steady state under it, and from that to a grid that can be optimised."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import exact_flow, flows_at, started_from
from pp_linopf.control.loop import CONVERGED, ControlState
from pp_linopf.control.measurements import FlowMeasurements
from pp_linopf.control.over_time import settle_as_started
from pp_linopf.devices.controllers import varying_slots
from pp_linopf.grid.controlled_units import with_available_power_set
from pp_linopf.grid.controllers.wiring import Regime, Wiring
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.grid.settings import with_banks_at, with_outputs_but_continuous_taps, with_taps_at
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.solvers.backend import Backend

CLEARANCE = 1e-5
"""In per unit. A dispatch keeps this far from making a tap move, so that no solver's rounding can decide it."""

_LEAST_ROOM = 1e-7
"""A voltage that no dispatch can change must not become a limit without an interior."""

_SAME_OUTPUT = 5e-6
"""Outputs that differ by less than this share of their typical size count as equal."""


def as_dispatched(grid: Grid, points: OperatingPoints) -> Grid:
    """The grid with nothing to decide, in which all that was optimised stands as in `points`."""
    placed = with_taps_at(grid, grid.taps, grid.tap_impedances, points["taps"])
    placed = with_banks_at(placed, grid.banks, points["banks"]).at_set_points()
    units = {}
    for name, part in grid.units.items():
        decided = part.controllable | part.sheddable
        units[name] = placed.units[name]
        if decided.any():
            vm, p, q = points["vm"][:, part.node], points[name].real, points[name].imag
            if part.demand is not None:
                p, q = p / part.demand.factor("p", vm**2)[0], q / part.demand.factor("q", vm**2)[0]
            p, q, vm = (np.where(decided, new, old) for new, old in ((p, part.p), (q, part.q), (vm, part.vm)))
            units[name] = replace(units[name], p=p, q=q, vm=vm)
    return with_available_power_set(replace(placed, units=units))


def in_regime(grid: Grid, regime: Regime) -> Grid:
    assert grid.controllers is not None
    placed = with_outputs_but_continuous_taps(grid, regime.outputs)
    return replace(placed, controllers=replace(grid.controllers, regime=regime))


@dataclass(frozen=True, kw_only=True)
class Replay:
    """What the controllers do under one dispatch, by exact power flows."""

    wiring: Wiring
    control: ControlState
    offsets: Array

    @staticmethod
    def of(grid: Grid, points: OperatingPoints | None, backend: Backend, spec: ProblemSpec | None = None) -> "Replay":
        """Without `points`, under the net's own set points."""
        assert grid.controllers is not None
        fixed = grid.at_set_points() if points is None else as_dispatched(grid, points)
        flow, wiring = exact_flow(backend.with_defaults()), grid.controllers.wiring
        if spec is not None and spec.replayed is not None:
            fixed, flow = spec.replayed(fixed, points)
        control = settle_as_started(fixed, flow)
        offsets = np.zeros(control.outputs.shape)
        if wiring.depends_on_path:
            at = FlowMeasurements(
                points=flows_at(fixed, control, flow).points,
                outputs=control.outputs,
                given=grid.controllers.given,
                in_loop=False,
            )
            with np.errstate(all="ignore"):
                offsets = np.nan_to_num(at.misses(wiring.continuous)[1])
        return Replay(wiring=wiring, control=control, offsets=offsets)

    @staticmethod
    def step_by_step(
        grid: Grid, points: OperatingPoints, backend: Backend, spec: ProblemSpec | None = None
    ) -> "Replay":
        """Start each step from the previous step's outputs in `points`. If all agree, so does the chained run."""
        controllers = grid.controllers
        assert controllers is not None
        if controllers.chained:
            grid = started_from(grid, np.vstack((controllers.start[:1], points[OUTPUTS][:-1])), chained=False)
        return Replay.of(grid, points, backend, spec)

    @property
    def positions(self) -> Array:
        return self.control.outputs[:, self.wiring.discrete_slots]

    @property
    def is_clear(self) -> Array:
        """Marks the steps at which no tap or bank position depends on a rounding error."""
        return self.control.room.min(axis=(1, 2), initial=np.inf) > _LEAST_ROOM

    def ends_at(self, outputs: Array) -> Array:
        """Marks the steps that converge to the discrete positions in `outputs`."""
        return (self.control.status == CONVERGED) & (self.positions == outputs[:, self.wiring.discrete_slots]).all(
            axis=1
        )

    def mismatches(self, outputs: Array, exact: bool) -> Array:
        """Steps x slots: outputs that differ. Unless the model is `exact`, those that follow the flows are excused."""
        differs = np.abs(self.control.outputs - outputs) > _SAME_OUTPUT * self.wiring.size
        differs[:, varying_slots(self.wiring)] &= exact
        return differs

    def regime(self, *, banded: bool = True) -> Regime:
        """A step that did not converge gets its starting positions, and the controllers' own dead bands."""
        control, converged = self.control, (self.control.status == CONVERGED)[:, None]
        reach = np.maximum(control.room - CLEARANCE, _LEAST_ROOM)
        half = np.hstack([control.deviation[:, :0], *(law.half_band(control.before) for law in self.wiring.stepping)])
        low = np.where(converged, control.deviation - reach[:, 0], CLEARANCE - half)
        high = np.where(converged, control.deviation + reach[:, 1], half - CLEARANCE)
        return Regime(
            before=control.before,
            outputs=np.where(converged, control.outputs, control.before),
            offsets=self.offsets,
            low=low if banded else low - np.inf,
            high=high if banded else high + np.inf,
        )

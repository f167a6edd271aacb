"""The control loop, for many steps at once: run a power flow, let every controller act, and repeat.

Taps and banks react to the intermediate voltages, so their final positions depend on how the other controllers
converge. The loop therefore reproduces pandapower's own rounds for as long as a position could still move. After that
only the steady state matters, and Anderson acceleration finds it faster and more exactly than those rounds would.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from pp_linopf.arrays import Array, Rows
from pp_linopf.control.anderson import AndersonAcceleration
from pp_linopf.control.measurements import FlowMeasurements
from pp_linopf.errors import Unsettled
from pp_linopf.grid.controllers.laws import ContinuousLaw, Law, Memory, Targets
from pp_linopf.grid.controllers.regulators import Stepping
from pp_linopf.grid.controllers.stations import Station
from pp_linopf.grid.controllers.wiring import Wiring
from pp_linopf.grid.data import Grid
from pp_linopf.grid.settings import with_outputs
from pp_linopf.powerflow.power_flows import PowerFlows

Flow = Callable[[Grid], PowerFlows]
"""The power flows of a grid without controllers."""

CONVERGED, COLLAPSED, HUNTS, NOT_CONVERGED, DIVERGES, UNFINISHED = range(6)
"""How a step ends. `COLLAPSED` has no power flow to start with, and `DIVERGES` loses it on the way."""

TOLERANCE = 1e-7
"""An output has converged when it is this near to its target, as a share of its typical size."""

_MOST_ROUNDS = 200
"""pandapower gives up after 30 unless it is told otherwise, which is too few for a strongly damped controller."""

_ROUGH_ROUNDS = 4

_MOST_REVERSALS = 12
"""A tap may turn back while other controllers settle. One that does so this often will never stop."""

_CONTRACTION = 0.25
"""Acceleration starts once pandapower's rounds have cut the residual to this share. Until then they may oscillate."""

_DEPTH, _DEPTH_WITH_STATIONS = 2, 8
"""The history length of the Anderson acceleration. Nearby station controllers interact much more than inverters."""

_PROBE = 1e-4
"""As a share of a station's size: the change by which its effect is measured."""

_LEAST_EFFECT = 1e-9


@dataclass(kw_only=True)
class ControlState(Rows):
    """Where the controllers ended, with a row for each step.

    For each discrete tap changer or switched bank, `deviation` is its last voltage less the middle of its dead band.
    `room` is, as steps x 2 x devices, how much lower and how much higher the intermediate voltages could have been
    without changing its moves. `culprits` marks the outputs that keep a step from converging.
    """

    before: Array
    outputs: Array
    status: Array
    deviation: Array
    room: Array
    culprits: Array

    def overwrite(self, rows: Array, other: "ControlState") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def failure(self, wiring: Wiring, step: int) -> Unsettled:
        names = wiring.names(np.flatnonzero(self.culprits[step]))
        if self.status[step] == HUNTS:
            return Unsettled(
                f"{names} hunts: it moves up and down for ever. Its dead band is narrower than one move, or another "
                "controller works against it. Widen the band"
            )
        if self.status[step] == DIVERGES:
            return Unsettled(
                f"{names} never settles: it drives the grid to where no power flow exists. Check that its set point "
                "can be reached"
            )
        return Unsettled(
            f"{names} never settles. A curve that is steep for this grid needs more damping, and a set point must be "
            "within reach and not contradict another controller's"
        )


def settle(grid: Grid, before: Array, flow: Flow, *, tolerance: float = TOLERANCE) -> ControlState:
    """Each step starts at its own row of `before`. As in pandapower, a level is not visited again after the next."""
    assert grid.controllers is not None
    wiring = grid.controllers.wiring
    control = _unmoved(wiring, before)
    for level in wiring.levels:
        _Level(grid, control, flow, [law for law in wiring.laws if level in law.levels]).run(tolerance, _MOST_ROUNDS)
    return control


def settle_roughly(grid: Grid, before: Array, flow: Flow) -> ControlState:
    """A few rounds of the continuous controllers, with discrete positions fixed. Every step ends as `UNFINISHED`."""
    assert grid.controllers is not None
    control = _unmoved(grid.controllers.wiring, before)
    level = _Level(grid, control, flow, list(grid.controllers.wiring.laws))
    level.acting[:] = False
    level.run(TOLERANCE, _ROUGH_ROUNDS)
    failed = ~np.isin(control.status, (CONVERGED, UNFINISHED))
    control.outputs[failed], control.deviation[failed], control.status[:] = before[failed], 0.0, UNFINISHED
    return control


def settle_with_positions_held(grid: Grid, before: Array, flow: Flow) -> ControlState:
    assert grid.controllers is not None
    wiring = grid.controllers.wiring
    control, laws = _unmoved(wiring, before), [law for law in wiring.continuous if wiring.levels[-1] in law.levels]
    _Level(grid, control, flow, list(laws)).run(TOLERANCE, _MOST_ROUNDS)
    return control


def _unmoved(wiring: Wiring, before: Array) -> ControlState:
    steps, discrete_slots = len(before), len(wiring.discrete_slots)
    return ControlState(
        before=before.copy(),
        outputs=before.copy(),
        status=np.full(steps, CONVERGED),
        deviation=np.zeros((steps, discrete_slots)),
        room=np.full((steps, 2, discrete_slots), np.inf),
        culprits=np.zeros(before.shape, bool),
    )


class _Level:
    """The controllers of one pandapower `level`. Its arrays have a row for each step that is still iterating."""

    def __init__(self, grid: Grid, control: ControlState, flow: Flow, laws: list[Law]) -> None:
        assert grid.controllers is not None
        self.wiring, self.control, self.flow = grid.controllers.wiring, control, flow
        self.rows = np.flatnonzero(control.status == CONVERGED)
        self.grid = grid if len(self.rows) == grid.steps else grid.window(self.rows)
        self.outputs, self.laws = control.outputs[self.rows], laws
        self.slots = np.concatenate([np.empty(0, np.intp), *(law.slots for law in self.continuous)])
        self.memories: list[Memory] = [{} for _ in laws]

        count, steps = len(self.rows), any(isinstance(law, Stepping) for law in laws)
        self.has_stations = any(isinstance(law, Station) for law in laws)
        self.mixing = AndersonAcceleration(
            count, len(self.slots), _DEPTH_WITH_STATIONS if self.has_stations else _DEPTH
        )
        self.acting = np.full(count, steps or not self.has_stations or any(law.remembers for law in self.continuous))
        """Marks the steps that still follow pandapower's own rounds. Its search for a station's Q easily diverges, so
        it is skipped where no discrete position depends on it."""
        self.first_residual = np.full(count, np.nan)
        self.direction, self.reversals = np.zeros((2, count, len(self.wiring.discrete_slots)))
        self.unconverged = np.zeros(self.outputs.shape, bool)

    @property
    def continuous(self) -> list[ContinuousLaw]:
        return [law for law in self.laws if isinstance(law, ContinuousLaw)]

    def run(self, tolerance: float, rounds: int) -> None:
        if self.has_stations and len(self.rows):
            self._measure_stations()
        for number in range(rounds):
            if not len(self.rows):
                return
            flows = self.flow(with_outputs(self.grid, self.outputs))
            with np.errstate(all="ignore"):  # A step without a power flow must not disturb the others.
                status = self._round(self._measurements(flows, self.outputs), tolerance)
            self._retire(np.where(flows.solved, status, DIVERGES if number else COLLAPSED))
        self.control.outputs[self.rows], self.control.culprits[self.rows] = self.outputs, self.unconverged
        self.control.status[self.rows] = NOT_CONVERGED if rounds == _MOST_ROUNDS else UNFINISHED

    def _measurements(self, flows: PowerFlows, outputs: Array, grid: Grid | None = None) -> FlowMeasurements:
        controllers = (grid or self.grid).controllers
        assert controllers is not None
        return FlowMeasurements(points=flows.points, outputs=outputs, given=controllers.given)

    def _measure_stations(self) -> None:
        """Give each station controller the gain that would cancel its error in one round, if it acted alone."""
        stations = {number: law for number, law in enumerate(self.laws) if isinstance(law, Station)}
        steps = np.unique(np.linspace(0, len(self.rows) - 1, 3).astype(np.intp))  # One of them may have no power flow.
        grid = self.grid.window(np.tile(steps, len(stations) + 1))
        probes = np.tile(self.outputs[steps], (len(stations) + 1, 1, 1))
        sizes = [_PROBE * self.wiring.size[law.slots].sum() for law in stations.values()]
        for probe, law, size in zip(probes[1:], stations.values(), sizes, strict=True):
            probe[:, law.slots] += size * law.shares
        outputs = probes.reshape(grid.steps, -1)
        at = self._measurements(self.flow(with_outputs(grid, outputs)), outputs, grid)
        for probe, ((number, law), size) in enumerate(zip(stations.items(), sizes, strict=True), 1):
            errors = law.error(at).reshape(len(probes), -1)
            effects = (errors[0] - errors[probe]) / size
            usable = effects[np.abs(effects) > _LEAST_EFFECT]
            self.laws[number] = replace(law, gain=1 / usable[0] if len(usable) else law.gain)

    def _round(self, at: FlowMeasurements, tolerance: float) -> Array:
        """Move on from one set of power flows. Return each step's status, which is UNFINISHED while it goes on."""
        size, seen = self.wiring.size[self.slots], at.outputs.copy()
        targets, missing = at.misses(self.continuous)
        residual = np.nan_to_num(missing[:, self.slots] / size)
        worst = np.abs(residual).max(axis=1, initial=0.0)
        self.mixing.record(seen[:, self.slots] / size, residual)
        busy, moved, margin = self._act(at, iter(targets))

        self.first_residual = np.where(moved, np.nan, np.fmax(self.first_residual, worst))
        contracts = (worst <= _CONTRACTION * self.first_residual) & (not self.wiring.depends_on_path)
        safe = contracts & (np.abs(missing) @ self.wiring.reach < margin)
        self.acting &= moved | busy & ~safe
        self.mixing.interrupt(moved)
        done = ~self.acting & (worst <= tolerance)
        if not self.acting.all():
            self.outputs[~self.acting] = seen[~self.acting]
        if (accelerated := ~self.acting & ~done).any():
            self.outputs[np.ix_(accelerated, self.slots)] = self.mixing.proposal()[accelerated] * size

        hunts = (self.reversals >= _MOST_REVERSALS).any(axis=1)
        known = np.isfinite(missing).all(axis=1) & np.isfinite(at.points["vm"][:, 0])
        self.unconverged[np.ix_(known, self.slots)] = (np.abs(residual) >= np.maximum(worst / 2, tolerance)[:, None])[
            known
        ]
        self.unconverged[np.ix_(known, self.wiring.discrete_slots)] = ((self.direction != 0) & moved[:, None])[known]
        if hunts.any():
            self.unconverged[hunts] = False
            self.unconverged[np.ix_(hunts, self.wiring.discrete_slots)] = self.reversals[hunts] >= _MOST_REVERSALS / 2
        return np.select([hunts, done], [HUNTS, CONVERGED], UNFINISHED)

    def _act(self, at: FlowMeasurements, targets: Iterator[Targets]) -> tuple[Array, Array, Array]:
        """One pandapower round. Returns by step: not converged, a position moved, distance to a dead band's edge."""
        busy, moved = np.zeros((2, len(self.rows)), bool)
        margin = np.full(len(self.rows), np.inf)
        for law, memory in zip(self.laws, self.memories, strict=True):
            if isinstance(law, Stepping):
                excesses, direction = self._step(law, at)
                moved |= direction.any(axis=1)
                margin = np.minimum(margin, np.abs(excesses).min(axis=(0, 2)))
            elif isinstance(law, ContinuousLaw) and self.acting.any():
                busy |= law.act(at, next(targets), memory)
        return busy, moved, margin

    def _step(self, law: Stepping, at: FlowMeasurements) -> tuple[Array, Array]:
        devices, control = self.wiring.devices_of(law), self.control
        excesses = law.excesses(at)
        control.deviation[self.rows, devices] = law.deviation(at)
        # A lower voltage would start a move that answers low voltage, or undo one that answered high voltage.
        idle, moving = np.where(excesses <= 0, -excesses, np.inf), np.where(excesses > 0, excesses, np.inf)
        room = np.minimum(idle, np.where(self.acting[:, None], moving[::-1], np.inf)).transpose(1, 0, 2)
        control.room[self.rows, :, devices] = np.fmin(control.room[self.rows, :, devices], room)
        direction = law.move(at, np.where(self.acting[:, None], excesses, -np.inf))
        self.reversals[:, devices] += direction * self.direction[:, devices] < 0
        self.direction[:, devices] = np.where(direction != 0, direction, self.direction[:, devices])
        return excesses, direction

    def _retire(self, status: Array) -> None:
        ended = status != UNFINISHED
        if not ended.any():
            return
        rows, going = self.rows[ended], np.flatnonzero(~ended)
        failed = np.isin(status[ended], (COLLAPSED, DIVERGES))[:, None]
        self.control.outputs[rows] = np.where(failed, self.control.outputs[rows], self.outputs[ended])
        self.control.status[rows], self.control.culprits[rows] = status[ended], self.unconverged[ended]
        for name in ("rows", "outputs", "acting", "first_residual", "direction", "reversals", "unconverged"):
            setattr(self, name, getattr(self, name)[going])
        self.memories = [{name: values[going] for name, values in memory.items()} for memory in self.memories]
        self.mixing.keep(going)
        if len(going):
            self.grid = self.grid.window(going)

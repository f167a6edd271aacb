"""Curtailment as the alternative to building: the least energy that keeps the limits, within each plant's allowance.

The broken limits are linearised, a linear program finds the cuts, and that is repeated until they converge. Each step
is a program of its own, unless that leaves a plant above its allowance. All steps are then one program, which moves
the cuts to other plants.

`studies/curtailment` shares the kernel for one step. Its search around that knows no allowance that ties the steps
together, and needs plants that are read as controllable, which would make each built net far slower to read.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.controlled_units import with_available_power_set
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.powerflow.sensitivities import Sensitivities
from pp_linopf.program.standard import linear_program
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reinforcement.conditions import Condition

_MOST_ROUNDS, _FREE_ROUNDS = 14, 4
"""After the free rounds no cut is taken back, so that a tap which steps to and fro cannot keep them going."""

_NO_CHANGE_MW = 1e-9
_STILL = 1e-3
"""The cuts have converged if they change by less than this share."""

_AIM = 2e-6
"""The excess is brought this far below zero, since each round ends a little short of it. Late rounds aim further."""

_RESERVE = 2e-3
"""The free rounds leave this share of each allowance to the later ones. Each of those leaves half of the rest."""

_LEAST_RELIEF = 0.02
"""A plant is not cut for a limit if a MW of it gives less than this share of the relief that the best plant's gives."""

_HOPELESS = 0.5
"""A limit is left broken if all plants together could give less than this share of the relief that it needs."""

_BEYOND_ALLOWANCE = 1e3
"""The price of a MWh beyond a plant's allowance, in MWh within it."""

_FIRST_CUT = 0.8
"""The share that is cut where full output has no power flow, so that there is one to linearise."""

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Plants:
    """The sgens that may be curtailed: their `rows` in the table, their `labels`, and the `least_mw` of each."""

    rows: Array
    labels: Array
    least_mw: Array

    @staticmethod
    def of(tables: Tables) -> "Plants":
        """Those that are marked controllable. If none in service is marked so, all are."""
        sgen = tables["sgen"]
        marked = sgen.flags("controllable", False)
        rows = np.flatnonzero(marked if (marked & sgen.live).any() else np.ones(sgen.size, bool))
        return Plants(rows, sgen.labels[rows], np.maximum(sgen.numbers("min_p_mw", 0.0), 0.0)[rows] * marked[rows])

    def in_grid(self, grid: Grid) -> tuple[Array, Array]:
        """The numbers of those that the grid supplies: among the plants, and among its sgens."""
        if "sgen" not in grid.units:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        return np.intersect1d(self.labels, grid.units["sgen"].labels, return_indices=True)[1:]

    def available(self, grid: Grid) -> Array:
        """Steps x plants, in MW."""
        (own, units), power = self.in_grid(grid), np.zeros((grid.steps, len(self.rows)))
        if len(own):
            power[:, own] = np.maximum(grid.units["sgen"].p[:, units], 0.0)
        return power

    def cut_in(self, grid: Grid, cuts: Array) -> Grid:
        if not cuts.any():
            return grid
        (own, units), sgens = self.in_grid(grid), grid.units["sgen"]
        power = spread(sgens.p, (grid.steps, len(sgens.node)))
        power[:, units] -= cuts[:, own]
        return with_available_power_set(replace(grid, units=grid.units | {"sgen": replace(sgens, p=power)}))

    def as_profile(self, tables: Tables, cuts: Array) -> Overlay:
        """The `p_mw` that is left of each sgen, before its scaling."""
        sgen = tables["sgen"]
        power, scaling = spread(sgen.series("p_mw"), (len(cuts), sgen.size)), sgen.series("scaling", 1.0)[:, self.rows]
        power[:, self.rows] -= cuts / np.where(scaling == 0, np.inf, scaling)
        return {("sgen", "p_mw"): power}

    def relief(self, condition: Condition, rows: Array, columns: Array, backend: Backend) -> Array:
        """Limits x plants: what a MW of each plant's cut takes off the excess."""
        (own, units), relief = self.in_grid(condition.grid), np.zeros((len(rows), len(self.rows)))
        if len(rows) and len(own):
            around = Sensitivities(condition.grid, condition.flows.points, condition.limits, backend)
            relief[:, own] = around.of_limits(rows, columns, condition.grid.units["sgen"].node[units])
        return np.where(relief > _LEAST_RELIEF * relief.max(axis=1, keepdims=True, initial=1e-9), relief, 0.0)


@dataclass
class Cuts:
    """For the steps of one `condition`, which has them in place. `mw` and `room` are steps x plants.

    Each step stands for so many `hours` of a year. `watched` marks the limits that have called for a cut.
    """

    condition: Condition
    full_output: Grid
    hours: Array
    room: Array
    mw: Array
    watched: Array

    @staticmethod
    def none(condition: Condition, plants: Plants, hours: Array) -> "Cuts":
        room = np.maximum(plants.available(condition.grid) - plants.least_mw, 0.0)
        return Cuts(
            condition, condition.grid, hours, room, np.zeros(room.shape), np.zeros(condition.excess.shape, bool)
        )

    def move_to(self, mw: Array, plants: Plants, backend: Backend) -> None:
        self.mw = np.clip(mw, 0.0, self.room)
        self.condition = self.condition.solved(plants.cut_in(self.full_output, self.mw), backend)


def energy_of(parts: list[Cuts]) -> Array:
    """In MWh a year, for each plant."""
    return np.asarray(np.sum([own.hours @ own.mw for own in parts], axis=0))


def beyond(energy: Array, allowance: Array) -> Array:
    """The share by which each plant's curtailed energy exceeds its allowance, or 0."""
    return np.where(energy > allowance * (1 + _ROUNDING), energy / np.maximum(allowance, 1e-9) - 1, 0.0)


def curtail(parts: list[Cuts], plants: Plants, allowance: Array, backend: Backend, only_more: bool = False) -> None:
    """Move the cuts of all parts to the least that keep their limits. With `only_more`, none is taken back."""
    is_coupled, coupled = False, _WithinAllowances(np.concatenate([own.hours for own in parts]), backend)
    for own in (own for own in parts if not own.condition.flows.solved.all()):  # Full output may have no power flow.
        own.move_to(np.where(own.condition.flows.solved[:, None], own.mw, _FIRST_CUT * own.room), plants, backend)
    for number in range(_MOST_ROUNDS):
        if backend.seconds_left <= 0:
            raise OutOfTime()
        if not all(own.condition.flows.solved.all() for own in parts):
            return
        is_free, aim = number < _FREE_ROUNDS and not only_more, _AIM * 2.0 ** max(number - _FREE_ROUNDS, 0)
        floors = [own.mw * (not is_free) for own in parts]
        programs = [_StepPrograms.of(*own, aim, plants, backend) for own in zip(parts, floors, strict=True)]
        more = [own.least_cuts() for own in programs]
        spare = allowance - np.sum([own.hours @ floor for own, floor in zip(parts, floors, strict=True)], axis=0)
        energy = np.sum([own.hours @ mw for own, mw in zip(parts, more, strict=True)], axis=0)
        # The first linearisation is too far off to say whether an allowance is exceeded.
        is_coupled |= number > 0 and bool(beyond(energy, (1 - _RESERVE) * np.maximum(spare, 0.0)).any())
        if is_coupled:
            more = coupled.solved(programs, spare, more, _RESERVE if is_free else 0.5)
        new = [floor + own for floor, own in zip(floors, more, strict=True)]
        # Plants that relieve a limit alike may swap their cuts from round to round, so only each step's sum counts.
        changes = np.concatenate([np.abs((mw - own.mw).sum(axis=1)) for own, mw in zip(parts, new, strict=True)])
        keeps_limits = all(own.condition.violation == 0 for own in parts)
        is_final = keeps_limits and (coupled.falls_short or not beyond(energy_of(parts), allowance).any())
        is_stuck = number > 0 and changes.max() < _NO_CHANGE_MW
        if is_stuck or (is_final and changes.sum() <= _STILL * sum(own.sum() for own in new)):
            return
        for own, mw in zip(parts, new, strict=True):
            own.move_to(mw, plants, backend)


@dataclass(frozen=True)
class _StepPrograms:
    """For further cuts within `room`: for each watched limit its `step`, and the `relief` that is `needed`."""

    step: Array
    relief: Array
    needed: Array
    room: Array

    @staticmethod
    def of(cuts: Cuts, floor: Array, aim: float, plants: Plants, backend: Backend) -> "_StepPrograms":
        condition, room = cuts.condition, cuts.room - floor
        cuts.watched[condition.peaks_above(TOLERANCE / 2, at_every_step=True)] = True
        step, columns = np.nonzero(cuts.watched)
        relief = plants.relief(condition, step, columns, backend)
        needed = condition.excess[step, columns] + aim + (relief * (cuts.mw - floor)[step]).sum(axis=1)
        most = (relief * room[step]).sum(axis=1)
        on = (needed > 0) & (most > _HOPELESS * needed)
        scale = relief[on].max(axis=1, initial=1e-12)
        return _StepPrograms(
            step[on], relief[on] / scale[:, None], np.minimum(needed, (1 - _ROUNDING) * most)[on] / scale, room
        )

    def least_cuts(self) -> Array:
        from pp_linopf.kernels.least_cut import least_cuts

        steps, firsts = np.unique(self.step, return_index=True)
        cuts, found = np.zeros(self.room.shape), np.empty((len(steps), self.room.shape[1]))
        if len(steps):
            least_cuts(
                np.append(firsts, len(self.step)).astype(np.uint32), self.relief, self.needed, self.room[steps], found
            )
            cuts[steps] = np.where(np.isnan(found), self.room[steps], found)
        return cuts


class _WithinAllowances:
    """One program for all steps. Where the allowances do not suffice, they are exceeded as little as can be.

    Few plants are cut at any step. So later rounds offer only those, which is many times faster, for as long as that
    exceeds no allowance that all plants could keep. `falls_short` says that they could not.
    """

    def __init__(self, hours: Array, backend: Backend) -> None:
        self.hours, self.backend, self.falls_short = hours, backend.with_defaults(), False
        self._was_cut: Array | None = None

    def solved(
        self, programs: list[_StepPrograms], allowance: Array, step_by_step: list[Array], reserve: float
    ) -> list[Array]:
        """`step_by_step` are the cuts that keep the limits without regard to the allowances."""
        cuts, alone = None, np.vstack(step_by_step)
        if self._was_cut is not None:
            cuts = self._among(programs, (1 - reserve) * allowance, self._was_cut | (alone > 0))
        if cuts is None or (self._exceeds(cuts, allowance) and not self.falls_short):
            if (cuts := self._among(programs, (1 - reserve) * allowance, np.ones(alone.shape, bool))) is None:
                return step_by_step
            self.falls_short, self._was_cut = self._exceeds(cuts, allowance), cuts > _ROUNDING * cuts.max(initial=0.0)
        return np.split(cuts, np.cumsum([len(own) for own in step_by_step])[:-1])

    def _exceeds(self, cuts: Array, allowance: Array) -> bool:
        return bool(beyond(self.hours @ cuts, np.maximum(allowance, 0.0)).any())

    def _among(self, programs: list[_StepPrograms], allowance: Array, is_offered: Array) -> Array | None:
        """`is_offered` and the cuts are steps x plants."""
        hours, firsts = self.hours, np.cumsum([0, *(len(own.room) for own in programs)])
        room, relief = np.vstack([own.room for own in programs]), np.vstack([own.relief for own in programs])
        step = np.concatenate([own.step + first for own, first in zip(programs, firsts, strict=False)])
        row, plant = np.nonzero((relief > 0) & ((room > 0) & is_offered)[step])
        cells, column = np.unique(step[row] * room.shape[1] + plant, return_inverse=True)
        its_step, its_plant = np.divmod(cells, room.shape[1])
        capped, weight = np.flatnonzero(np.isfinite(allowance)), hours[its_step] / hours.max()
        energies = sparse.csr_matrix((weight, (its_plant, np.arange(len(cells)))), (len(allowance), len(cells)))
        reliefs = sparse.csr_matrix((-relief[row, plant], (row, column)), (len(step), len(cells)))
        needed = np.concatenate([own.needed for own in programs])
        output = self.backend.solve(
            linear_program(
                np.append(weight + _ROUNDING, np.full(len(capped), _BEYOND_ALLOWANCE)),
                sparse.bmat([[reliefs, None], [energies[capped], -sparse.identity(len(capped))]]),
                row_upper=np.append(-needed, allowance[capped] / hours.max()),
                upper=np.append(room.ravel()[cells], np.full(len(capped), np.inf)),
            )
        )
        if output.x is None:
            return None
        cuts = np.zeros(room.shape)
        cuts[its_step, its_plant] = output.x[: len(cells)]
        return cuts

"""The control loop over a time series, in which each step starts where the one before ended.

Going step by step would waste the batch power flow. So the starts are guessed, the loop runs on all steps at once, and
again on those whose guess proves wrong. Every sweep makes at least one more step final. Once a tap has moved into its
dead band, its position no longer depends on its start, so a few sweeps finish all steps.
"""

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.control.loop import CONVERGED, TOLERANCE, UNFINISHED, ControlState, Flow, settle, settle_roughly
from pp_linopf.grid.controllers.wiring import Controllers, Wiring
from pp_linopf.grid.data import Grid

_EFFECT_RANGE = (0.3, 1.5)
"""The plausible voltage change per move, as a share of the nominal. Outside it, another device caused the change."""

_FEW_STEPS = 2
"""Up to this many steps, a first pass with `settle_roughly` saves nothing."""


def settle_as_started(
    grid: Grid, flow: Flow, run_length: int | None = None, *, tolerance: float = TOLERANCE
) -> ControlState:
    """Run the control loop from the grid's starts. Chained steps follow each other, restarting every `run_length`."""
    controllers = grid.controllers
    assert controllers is not None
    length = run_length or grid.steps
    if not controllers.chained or length == 1:
        return settle(grid, controllers.starting_from(controllers.start, grid.steps), flow, tolerance=tolerance)
    first = controllers.starting_from(controllers.start[:1], grid.steps)
    if not controllers.wiring.has_memory:
        return settle(grid, first, flow, tolerance=tolerance)
    starts_afresh = (np.arange(grid.steps) % length == 0) | grid.first_steps[:, 0]
    control = (
        settle(grid, first, flow, tolerance=tolerance) if length <= _FEW_STEPS else settle_roughly(grid, first, flow)
    )
    effects = _Effects(controllers.wiring, grid.steps)
    while True:
        wanted = _starts(controllers, control, effects.known, first, starts_afresh)
        stale = np.flatnonzero(_differ(controllers.wiring, control, wanted) | (control.status == UNFINISHED))
        if not len(stale):
            control.before = wanted
            return control
        again = settle(
            grid if len(stale) == grid.steps else grid.window(stale), wanted[stale], flow, tolerance=tolerance
        )
        effects.learn(stale, control.rows(stale), again)
        control.overwrite(stale, again)


class _Effects:
    """The voltage change per move of each tap or bank, at each step. Q(V) control makes it less than the nominal."""

    def __init__(self, wiring: Wiring, steps: int) -> None:
        self._discrete_slots = wiring.discrete_slots
        self._nominal = np.concatenate([np.empty(0), *(law.vm_per_move for law in wiring.stepping)])
        self._measured = np.full((steps, len(self._discrete_slots)), np.nan)

    @property
    def known(self) -> Array:
        return np.where(np.isnan(self._measured), self._nominal, self._measured)

    def learn(self, steps: Array, earlier: ControlState, later: ControlState) -> None:
        with np.errstate(all="ignore"):
            effect = np.abs(
                (later.deviation - earlier.deviation) / (later.outputs - earlier.outputs)[:, self._discrete_slots]
            )
        plausible = (effect > _EFFECT_RANGE[0] * self._nominal) & (effect < _EFFECT_RANGE[1] * self._nominal)
        self._measured[steps] = np.where(plausible, effect, self._measured[steps])


def _differ(wiring: Wiring, control: ControlState, wanted: Array) -> Array:
    """The steps that might end elsewhere from their `wanted` start."""
    change = np.abs(wanted - control.before)
    if wiring.depends_on_path:
        return (change > 10 * TOLERANCE * wiring.size).any(axis=1)
    matters = (change @ wiring.reach >= control.room.min(axis=(1, 2))) | (control.status != CONVERGED)
    return change[:, wiring.discrete_slots].any(axis=1) | matters & (change > 10 * TOLERANCE * wiring.size).any(axis=1)


def _starts(
    controllers: Controllers, control: ControlState, effects: Array, first: Array, starts_afresh: Array
) -> Array:
    """Each step's start, predicted from the latest results of the steps before. A failed step passes its start on."""
    wiring, every = controllers.wiring, np.arange(len(first))
    usable = np.isin(control.status, (CONVERGED, UNFINISHED))
    source = np.maximum.accumulate(np.where(usable | starts_afresh, every, 0))
    ends = np.where(usable[source, None], control.outputs[source], first[source])
    ends[:, wiring.discrete_slots] = _positions(wiring, _ranges(wiring, control, effects), usable, first, starts_afresh)
    earlier = np.where(starts_afresh[:, None], first, np.roll(ends, 1, axis=0))
    return controllers.starting_from(earlier, len(first))


def _positions(wiring: Wiring, ranges: tuple[Array, Array], usable: Array, first: Array, starts_afresh: Array) -> Array:
    """Each step clips a device's previous position to a range. A prefix scan composes the clips in log2(n) passes."""
    least, most = ranges
    least[~usable], most[~usable] = -np.inf, np.inf
    fresh = starts_afresh[:, None] | wiring.resets[wiring.discrete_slots]
    from_first = np.clip(first[:, wiring.discrete_slots], least, most)
    least, most = np.where(fresh, from_first, least), np.where(fresh, from_first, most)
    for span in (2**power for power in range((len(first) - 1).bit_length())):
        later = least[span:].copy(), most[span:].copy()
        least[span:], most[span:] = np.clip(least[:-span], *later), np.clip(most[:-span], *later)
    return least


def _ranges(wiring: Wiring, control: ControlState, effects: Array) -> tuple[Array, Array]:
    """The range of positions at which each tap or bank would not move. It clips the tried start to the end found."""
    start, end = control.before[:, wiring.discrete_slots], control.outputs[:, wiring.discrete_slots]
    least, most = spread(-np.inf, end.shape), spread(np.inf, end.shape)
    for law in wiring.stepping:
        mine, half = wiring.devices_of(law), law.half_band(control.outputs)
        # Counted in the direction that lowers the voltage: the moves that are left to each edge of the band.
        towards = np.sign(law.increment) * control.deviation[:, mine]
        with np.errstate(divide="ignore", invalid="ignore"):
            back, on = (
                np.nan_to_num(np.floor((half + way * towards) / effects[:, mine]), nan=np.inf) for way in (-1, 1)
            )
        # After `settle_roughly` a position may still be outside its dead band. After a full loop it has moved.
        due = np.where((control.status == UNFINISHED)[:, None] & (law.vm_per_move > 0), -np.inf, 0.0)
        lowest, highest = np.minimum(law.low, end[:, mine]), np.maximum(law.high, end[:, mine])
        least[:, mine] = np.minimum(end[:, mine] - np.maximum(back, due), highest)
        most[:, mine] = np.maximum(end[:, mine] + np.maximum(on, due), lowest)
    return np.where(end > start, end, least), np.where(end < start, end, most)

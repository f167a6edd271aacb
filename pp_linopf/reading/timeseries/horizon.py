"""The steps that a study covers, and all that changes from one to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, pieces, runs_from
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.reading.tables import IDLING_TABLES, STATE_COLUMNS, Overlay
from pp_linopf.reading.timeseries.charging import ChargingSessions
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.periods import period_starts, read_weights, step_length


@dataclass(frozen=True)
class Horizon:
    """`steps` are the user's labels, and `overlay` has the profiles. `step_h` is None where no study needs it.

    A horizon that `is_moment` is the net as it stands, which has no time. Each step counts `weights` times.
    `period_starts` marks the steps that begin a period, and `gaps` those that begin later than the one before ends.
    """

    steps: pd.Index
    overlay: Overlay
    step_h: float | None = None
    sessions: ChargingSessions | None = None
    is_moment: bool = False
    weights: Array | None = None
    period_starts: Array | None = None
    gaps: Array | None = None
    rows: Array | None = None
    """For a part of the user's horizon: where its steps lie in that."""
    controller_starts: Mapping[Cell, Array] = field(default_factory=dict)
    """What earlier steps have left of the controllers' outputs: one value, or one for each step."""
    vehicle_loads: frozenset[tuple[str, Any]] = frozenset()
    """The tables and labels of the loads whose profiles include vehicles that charge on arrival."""
    compact: Mapping[tuple[str, str], CompactProfile] = field(default_factory=dict)
    """The profiles that are not yet in `overlay`.

    A horizon with any must be `expanded` before the net is read for it.
    """
    adds_vehicles: bool = False
    """Whether `expanded` also adds the `sessions` to their loads' profiles."""
    stored_before: Array | None = None
    """What earlier steps have left in the storage units that follow their profiles."""

    @staticmethod
    def of(steps: pd.Index, overlay: Overlay) -> "Horizon":
        return Horizon(steps, overlay, period_starts=period_starts(steps))

    def timed(self, step_h: float | None) -> "Horizon":
        """With the length of a step, from the user's `step_h` or else from the times."""
        what, may_be_uneven = f"profiles {listed(self.profiled, 3)}", self.weights is not None
        length, gaps = step_length(self.steps, self.period_starts, step_h, what, may_be_uneven)
        # Two chosen steps are always evenly spaced, however far apart they are.
        is_doubtful = may_be_uneven and self.period_starts is None and (length > 1 or len(self.steps) == 2)
        if is_doubtful and step_h is None:
            warn(
                f"each step is taken to last {length:g} h, as far as it is from the next. For chosen steps, give step_h"
            )
        return replace(self, step_h=length, gaps=gaps)

    def weighted(self, weights: Any) -> "Horizon":
        return self if weights is None else replace(self, weights=read_weights(weights, self.steps))

    @property
    def longest_period_h(self) -> float:
        """For how many hours on end a store is followed. Without periods, that is the whole horizon."""
        starts = np.zeros(len(self.steps), bool) if self.period_starts is None else self.period_starts
        return max(period.stop - period.start for period in runs_from(starts)) * (self.step_h or 0.0)

    def changed(self, changes: Overlay) -> "Horizon":
        compact = {key: own for key, own in self.compact.items() if key not in changes}
        return replace(self, overlay={**self.overlay, **changes}, compact=compact)

    @property
    def profiled(self) -> list[tuple[str, str]]:
        return [*self.compact, *self.overlay]

    def overlay_at(self, step: int) -> Overlay:
        """Every profile's values at one step, which also tell what has a profile."""
        one = self.at(np.array([step]))
        return {key: own.expanded() for key, own in one.compact.items()} | dict(one.overlay)

    def _is_on(self, key: tuple[str, str]) -> Array:
        """For a profile of `in_service` or `closed`: steps x some rows, which include all that it sets."""
        return np.asarray((self.compact[key].of_rows() if key in self.compact else self.overlay[key]) == 1)

    @property
    def step_numbers(self) -> Array:
        """The place of each of its steps in the whole horizon that it was cut from."""
        return np.arange(len(self.steps)) if self.rows is None else self.rows

    def at(self, rows: Array) -> "Horizon":
        """Some of the steps, which may repeat."""

        def cut(values: Array) -> Array:
            return values[rows] if len(values) > 1 else values

        by_step: dict[str, Any] = {
            name: own[rows] for name in ("weights", "period_starts", "gaps") if (own := getattr(self, name)) is not None
        }
        return replace(
            self,
            steps=self.steps[rows],
            overlay={key: cut(values) for key, values in self.overlay.items()},
            compact={key: own.at(rows) for key, own in self.compact.items()},
            sessions=self.sessions and replace(self.sessions, clock=self.sessions.clock[rows]),
            rows=rows if self.rows is None else self.rows[rows],
            controller_starts={cell: cut(values) for cell, values in self.controller_starts.items()},
            **by_step,
        )

    def moment(self, step: int) -> "Horizon":
        """The net as it stands at one step."""
        starts = self.at(np.array([step])).controller_starts
        return replace(MOMENT, overlay=self.overlay_at(step), controller_starts=starts)

    @cached_property
    def switching_profiles(self) -> list[tuple[str, str]]:
        """The keys of the profiles that change the grid itself from one step to another."""
        keys = (key for key in self.profiled if key[1] in STATE_COLUMNS and key[0] not in IDLING_TABLES)
        return [key for key in keys if ((own := self._is_on(key)) != own[:1]).any()]

    @property
    def state_in_words(self) -> str | None:
        """For messages, if this is one of several switching states."""
        is_state = self.rows is not None and any(key[1] in STATE_COLUMNS for key in self.profiled)
        return f"in the switching state of step {listed(self.steps[:1])}" if is_state else None

    def refuse_switching_states(self, what: str = "this study") -> None:
        if keys := self.switching_profiles:
            raise InvalidInput(
                f"profile {listed(map(repr, keys))}: {what} needs one switching state for all its steps. Give it the "
                "steps of one state at a time"
            )

    @cached_property
    def switches_within_periods(self) -> bool:
        """Whether the switching state changes anywhere but at the start of a period."""
        within = slice(None) if self.period_starts is None else ~self.period_starts[1:]
        return any(np.diff(self._is_on(key), axis=0)[within].any() for key in self.switching_profiles)

    def by_switching_state(self, in_order: bool) -> list["Horizon"]:
        """The steps of each switching state. With `in_order`, a state that comes back makes a part of its own."""
        if not (keys := self.switching_profiles):
            return [self]
        states = np.hstack([self._is_on(key) for key in keys])
        runs = np.split(np.arange(len(states)), np.flatnonzero((states[1:] != states[:-1]).any(axis=1)) + 1)
        alike: dict[int | bytes, list[Array]] = {}
        for number, run in enumerate(runs):
            alike.setdefault(number if in_order else states[run[0]].tobytes(), []).append(run)
        parts = [np.concatenate(own) for own in alike.values()]
        first_steps = (self.overlay_at(rows[0]) for rows in parts)
        return [
            self.at(rows).changed({key: own[key] for key in keys}) for rows, own in zip(parts, first_steps, strict=True)
        ]

    def in_blocks(self, most_steps: int, splits_periods: bool = True) -> list["Horizon"]:
        """Blocks of whole periods, or of a part of one.

        A block never joins the rest of one period to the next, since stored energy starts anew there.
        """
        count = len(self.steps)
        blocks: list[slice] = []
        may_grow = False
        for period in [slice(0, count)] if self.period_starts is None else runs_from(self.period_starts):
            length = period.stop - period.start
            if may_grow and period.stop - blocks[-1].start <= most_steps:
                blocks[-1] = slice(blocks[-1].start, period.stop)
            elif splits_periods and length > most_steps:
                blocks += [
                    slice(period.start + own.start, period.start + own.stop) for own in pieces(length, most_steps)
                ]
            else:
                blocks.append(period)
            may_grow = length <= most_steps and self.period_starts is not None and self.period_starts[blocks[-1].start]
        return [self] if len(blocks) == 1 else [self.at(np.arange(block.start, block.stop)) for block in blocks]


MOMENT = Horizon(pd.RangeIndex(1), {}, is_moment=True)

"""The search for the switching that supplies the most load, with the fewest operations, and then the least losses.

It first tries to supply everything, with one operation, then two, and so on (the levels), and after that with any
number of them, by `descent.py`. If that fails, it looks at states that leave sections unsupplied. Quick power flows
rank the states by their relief, the MW that must be moved to keep the limits, and only the promising ones get a full
OPF. A small net is searched exhaustively, and a larger one up to a fixed amount of work. So the result does not depend
on the computer's speed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import Failure
from pp_linopf.search.screen_then_solve import Pool, Shortlist, least
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.bounds import StateScreen
from pp_linopf.studies.outages.descent import nearest_to_limits
from pp_linopf.switching.sections import Layout, Sections

_Solved = TypeVar("_Solved")

_WORK_A_LEVEL, _WORK_A_LEVEL_IF_SMALL = 300_000, 6_000_000
"""The work allowed for the states that follow from one level, counted in nodes of quick power flows."""

_WORK_OF_LISTING = 5_000
"""Listing a state's moves takes as long as a quick power flow of this many nodes."""

SMALL_GRID, _EXHAUSTIVE_STATES = 40, 12_000
"""A grid of up to so many sections is searched to the end, unless it turns out to have more states than this."""

_NODES_AT_A_TIME = 1_000_000
"""States are listed and screened in pieces of this many nodes in all, so that the time limit is checked often."""

_MOST_WORK, _MOST_STATES = 2e7, 200_000
_LARGE_GRID, _MOST_WORK_IF_LARGE = 2000, 4e6
"""From this many nodes on, the work allowed is a few hundred states."""

_LEAST_HELP, _MOST_DROPS = 0.5, 10
"""There, a spur is opened only if it carries at least half of the relief that is needed, divided by the operations that
are left, of which at most ten count."""

_IDLE_LEVELS, _IDLE_ROUNDS, _PROGRESS = 2, 4, 0.98
"""A search that is not exhaustive ends after so many levels, or rounds, without progress. A level has made progress if
its least relief has fallen to this share."""

_CAUTIONS = (0.7, 1.5, 4.0)
"""The lost load that a MW of relief is taken to cost. Each value has its own favourites among the states."""

_FAVOURITES = 3
_TRIAL_NODES, _LEAST_TRIALS = 4000, 10
"""Full optimisations that bring no better state may have this many nodes in all, but at least this many are allowed."""

_TIES_COMPARED = 3
"""Of the states that supply as much with as few operations, this many are optimised if anything is controllable."""

_SAME_LOAD, _SAME_SHEDDING = 1e-9, 1e-5
"""As shares of all load."""


@dataclass(frozen=True, kw_only=True)
class Restored(Generic[_Solved]):
    """A state that keeps the limits. `lost` is the load that is unsupplied or shed, weighted by priority."""

    state: Array
    solved: _Solved
    lost: float
    is_shed: bool
    operations: float
    losses: float


class RestorationSearch(Generic[_Solved]):
    """`load` is each section's weighed load, `power` all that it takes or gives, and `priority` a MW's usual weight.

    `optimise` gives for a state its solution, the weighed load that it sheds and its losses, or raises. With
    `all_or_nothing` only states that supply all load are searched, which is quicker where there is none.
    """

    def __init__(
        self,
        sections: Sections,
        judge: StateScreen,
        load: Array,
        power: Array,
        priority: float,
        most_operations: float,
        optimise: Callable[[Array], tuple[_Solved, float, float]],
        backend: Backend,
        all_or_nothing: bool = False,
    ) -> None:
        self.all_or_nothing = all_or_nothing
        self.sections, self.judge, self.load, self.priority = sections, judge, load, priority
        self.most_operations, self.optimise, self.backend = most_operations, optimise, backend
        self.pool = Pool(
            len(sections.switch_branches) + sections.count, lost=0.0, operations=0.0, losses=0.0, relief=np.inf,
            holds=False, hopeless=False, judged=False, widened=False, tried=False,
        )  # fmt: skip
        self.shortlist = Shortlist(self._optimised, self._beats, backend)
        self.resolution = _SAME_LOAD * (load.sum() or 1.0)
        self.trials_left = max(_TRIAL_NODES // judge.screen.grid.nodes, _LEAST_TRIALS)
        self.is_exhaustive = False
        """Whether every state that could supply more has been ruled out."""
        self._is_small = sections.count <= SMALL_GRID
        self._is_large, self.power = judge.screen.grid.nodes >= _LARGE_GRID, power
        self._work, self._too_much_relief = 0.0, np.inf

    @property
    def best(self) -> Restored[_Solved] | None:
        return self.shortlist.best

    def run(self) -> Restored[_Solved] | None:
        self._add(self.sections.present()[None])
        self._supply_all()
        if self.best is None or self.best.lost > 0:
            self._supply_all_at_any_effort()
        if self.best is None or self.best.lost > 0:
            self._supply_most()
        return self.best

    def _supply_all_at_any_effort(self) -> None:
        """The levels end after some operations. Near the grid's limits, it may take many more to supply all."""
        if self.backend.out_of_time:
            return
        nearest = nearest_to_limits(self.sections, self.judge.screen, self.load > 0, self.most_operations)
        if nearest is not None and nearest.excess <= 0:
            self.shortlist.add(nearest.state)

    def _add(self, states: Array, beyond: float = -1.0) -> None:
        pool, sections = self.pool, self.sections
        for piece in self._in_pieces(states):
            operations = sections.operations(piece)
            new = pool.add(piece[(operations > beyond) & (operations <= self.most_operations)])
            pool["operations"][new] = sections.operations(pool["states"][new])
            pool["lost"][new] = self._unsupplied_load(pool["states"][new])

    def _in_pieces(self, rows: Array) -> Iterator[Array]:
        """The first piece in any case, and the others while there is time."""
        length = max(_NODES_AT_A_TIME // self.judge.screen.effort, 1)
        for first in range(0, len(rows), length):
            if first and self.backend.out_of_time:
                return
            yield rows[first : first + length]

    def _judge(self, numbers: Array) -> None:
        numbers = numbers[~self.pool["judged"][numbers]]
        if self._is_large:
            room = max(int(_MOST_WORK_IF_LARGE - self._work) // self.judge.screen.effort, 0) + 1
            numbers = least(numbers, room, self.pool["operations"], self.pool["lost"])
        for piece in self._in_pieces(numbers):
            for name, values in (self.judge(self.pool["states"][piece]) | {"judged": True}).items():
                self.pool[name][piece] = values
            self._work += len(piece) * self.judge.screen.effort

    def _supply_all(self) -> None:
        """Level by level. Unsupplied load is picked up first, and branch exchanges then move load to other feeders."""
        pool, level, least_relief, idle_levels = self.pool, -1.0, np.inf, 0
        while (higher := pool["operations"] > level).any() and idle_levels < _IDLE_LEVELS:
            level = pool["operations"][higher].min()
            here = np.flatnonzero(pool["operations"] == level)
            self._judge(here[pool["lost"][here] == 0])
            self._try_best(max(self.trials_left // 4, 1))
            if (self.best is not None and self.best.lost == 0) or self.backend.out_of_time or self._is_spent():
                return
            if not self._go_beyond(here) and (relief := pool["relief"][here].min()) < np.inf:
                idle_levels = 0 if relief < _PROGRESS * least_relief else idle_levels + 1
                least_relief = min(least_relief, relief)

    def _go_beyond(self, level: Array) -> bool:
        """Add the successors of one level's states, the most promising first. Return whether the budget sufficed."""
        pool, sections = self.pool, self.sections
        supplies_all = pool["lost"][level] == 0
        for part in (level[~supplies_all], level[supplies_all]):
            room = _WORK_A_LEVEL_IF_SMALL if self._is_small else _WORK_A_LEVEL
            for number in least(part, len(part), pool["lost"], pool["relief"], pool["losses"]):
                if room < 0 or self.backend.out_of_time:
                    break
                states, before = sections.pickups(pool["states"][number], singly=False), pool.size
                if pool["lost"][number] == 0:
                    layout = sections.layout(pool["states"][number])
                    unloaded = np.flatnonzero(sections.carried(layout, self.load) < self.resolution)
                    states = np.vstack((states, sections.exchanges(layout), sections.drops(layout, unloaded)))
                self._add(states, beyond=pool["operations"][number])
                room -= (pool.size - before) * self.judge.screen.effort + _WORK_OF_LISTING
        return room >= 0

    def _is_spent(self) -> bool:
        return self._work > (_MOST_WORK_IF_LARGE if self._is_large else _MOST_WORK) or self.pool.size > _MOST_STATES

    def _supply_most(self) -> None:
        """A state that holds in the quick power flow may still fail in the OPF. The search then goes on from there."""
        if not self.all_or_nothing:
            self._add(self.sections.only_source()[None])
        self._work = 0.0
        while True:
            self._explore()
            expected = self._bound()
            self._try_best(self.trials_left)
            reached = np.inf if self.best is None else self.best.lost
            if reached <= expected or self.all_or_nothing or self.trials_left <= 0 or self.backend.out_of_time:
                break
        # Trials may have run out on limits that the quick power flow does not see.
        if self.best is None and not self.all_or_nothing:
            for number in least(np.flatnonzero(~self.pool["tried"] & self.pool["holds"]), 1, -self.pool["lost"]):
                self._try(number)
        self.is_exhaustive &= not (self.backend.out_of_time or len(self._rivals(strictly=True)))

    def _bound(self) -> float:
        """The least lost load in reach: of the best state, or of an untried one that holds in the quick power flow."""
        if self.all_or_nothing:
            return 0.0
        safe = self.pool["lost"][self.pool["holds"] & ~self.pool["tried"]].min(initial=np.inf)
        return float(min(safe, np.inf if self.best is None else self.best.lost))

    def _explore(self) -> None:
        """Best first. Any state can be reached through states that supply as much or more, so others are skipped.

        That does not hold under a limit on operations, where none is skipped.
        """
        pool, idle_rounds, record = self.pool, 0, (np.inf, np.inf)
        while not (self.backend.out_of_time or self._is_spent()):
            self._judge(np.flatnonzero(pool["lost"] <= self._bound()))
            promising = pool["lost"] <= (bound := self._bound())
            waiting = np.flatnonzero(~pool["widened"] & (promising | np.isfinite(self.most_operations)))
            if not len(waiting):
                self.is_exhaustive = not self._is_large
                return
            reached = bound, pool["operations"][pool["holds"] & promising].min(initial=np.inf)
            idle_rounds, record = 0 if reached < record else idle_rounds + 1, min(reached, record)
            is_small = self._is_small and pool.size <= _EXHAUSTIVE_STATES
            if idle_rounds > _IDLE_ROUNDS and not is_small:
                return
            self._widen(self._favourites(waiting, _FAVOURITES * (20 if is_small else 1)))

    def _favourites(self, waiting: Array, count: int) -> Array:
        pool = self.pool
        relief = self.priority * np.where(pool["judged"], pool["relief"], 0.0)
        chosen = [least(waiting, count, pool["lost"] + caution * relief, pool["operations"]) for caution in _CAUTIONS]
        return np.unique(
            np.concatenate([*chosen, least(waiting, count, ~pool["holds"], pool["lost"], pool["operations"])])
        )

    def _widen(self, numbers: Array) -> None:
        pool, sections, bound = self.pool, self.sections, self._bound()
        pool["widened"][numbers] = True
        for number in numbers:
            if self.backend.out_of_time:
                return
            layout, spare = sections.layout(pool["states"][number]), bound - pool["lost"][number] + self.resolution
            affordable = (sections.carried(layout, self.load) <= spare) | np.isfinite(self.most_operations)
            if self._is_large:
                affordable &= self._may_help(number, layout)
            drops = [sections.drops(layout, piece) for piece in self._in_pieces(np.flatnonzero(affordable))]
            self._add(np.vstack((sections.exchanges(layout), *drops, sections.pickups(layout.state, singly=True))))

    def _may_help(self, number: int, layout: Layout) -> Array:
        """Marks the feeding branches of a state whose opening could be a real step towards keeping its limits."""
        pool = self.pool
        operations_left = np.clip(self.most_operations - pool["operations"][number], 1, _MOST_DROPS)
        needed = np.inf if pool["holds"][number] else pool["relief"][number] / operations_left
        return np.asarray(self.sections.carried(layout, self.power) >= _LEAST_HELP * needed)

    def _rivals(self, strictly: bool = False) -> Array:
        """The states that might beat the best one. With `strictly`, by supplying more."""
        pool, best = self.pool, self.best
        open_ = pool["judged"] & ~pool["hopeless"] & ~pool["tried"]
        if best is None:
            return np.flatnonzero(open_)
        more, as_much = pool["lost"] < best.lost - self.resolution, pool["lost"] <= best.lost + self.resolution
        same_effort = pool["operations"] == best.operations
        compared = np.count_nonzero(pool["tried"] & as_much & ~more & same_effort)
        may_lose_less = (
            compared < _TIES_COMPARED if self.judge.is_flexible else pool["losses"] < best.losses * (1 - 1e-4)
        )
        simpler = (pool["operations"] < best.operations) | same_effort & may_lose_less
        return np.flatnonzero(open_ & (more if strictly else more | as_much & simpler))

    def _try_best(self, allowance: int) -> None:
        """Optimise rivals until none is left, or `allowance` of them have brought nothing."""
        while allowance > 0 and len(rivals := self._rivals()) and not (self.backend.out_of_time and self.best):
            if not self._try(self._next_of(rivals, boldly=allowance % 2 == 0)):
                allowance, self.trials_left = allowance - 1, self.trials_left - 1

    def _next_of(self, rivals: Array, boldly: bool) -> int:
        """First one that holds without help. Then in turn the best that needs less help than any that failed, and the
        one that would lose least if its relief had to be shed."""
        pool = self.pool
        in_order = pool["lost"], pool["operations"], pool["relief"], pool["losses"]
        for among in (pool["holds"][rivals], boldly & (pool["relief"][rivals] < 0.7 * self._too_much_relief)):
            if among.any():
                return int(least(rivals[among], 1, *in_order)[0])
        return int(least(rivals, 1, pool["lost"] + self.priority * pool["relief"], *in_order)[0])

    def _try(self, number: int) -> bool:
        """Whether the state is the best so far."""
        pool, state = self.pool, self.pool["states"][number].copy()
        pool["tried"][number], is_best = True, self.shortlist.add(state)
        if isinstance(self.shortlist.outcomes[state.tobytes()], Failure) and not pool["holds"][number]:
            self._too_much_relief = min(self._too_much_relief, pool["relief"][number])
        return is_best

    def _optimised(self, state: Array) -> Restored[_Solved]:
        solved, shed, losses = self.optimise(state)
        lost, operations = float(self._unsupplied_load(state)) + shed, float(self.sections.operations(state))
        return Restored(state=state, solved=solved, lost=lost, is_shed=bool(shed), operations=operations, losses=losses)

    def _beats(self, own: Restored[_Solved], other: Restored[_Solved]) -> bool:
        if abs(own.lost - other.lost) > (_SAME_SHEDDING * self.load.sum() if own.is_shed else self.resolution / 2):
            return own.lost < other.lost
        return (own.operations, own.losses) < (other.operations, other.losses)

    def _unsupplied_load(self, states: Array) -> Array:
        """Rounded, so that states which supply the same load compare as equal."""
        return np.round(~self.sections.energised(states) @ self.load / self.resolution) * self.resolution

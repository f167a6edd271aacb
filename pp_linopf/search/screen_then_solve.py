"""A search among more states than can be optimised, such as those of a grid's switches.

1. Moves from the known states lead to new ones, which a `Pool` keeps, each once.
2. A quick estimate screens them, and its figures become the pool's columns.
3. The most promising states go to a `Shortlist`, which optimises each in full and keeps the best.

A study brings its moves, its estimate and its order of merit.
"""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import Failure, Infeasible, SolverFailed
from pp_linopf.solvers.backend import Backend

_Solved = TypeVar("_Solved")


class Pool:
    """`pool[name]` is one of the columns, with an entry for each state. New states start with the `defaults`."""

    def __init__(self, width: int, **defaults: float) -> None:
        self._defaults, self._known = defaults, set[bytes]()
        self._columns: dict[str, Array] = {"states": np.empty((0, width), bool)}
        self._columns |= {name: np.full(0, value) for name, value in defaults.items()}
        self.size = 0

    def __getitem__(self, name: str) -> Array:
        return self._columns[name][: self.size]

    def add(self, states: Array) -> Array:
        """Returns the numbers of those that are new."""
        packed = np.packbits(states, axis=1)
        keys = dict(zip(packed.view(f"V{packed.shape[1]}").ravel().tolist(), range(len(states)), strict=True))
        fresh = [row for key, row in keys.items() if key not in self._known]
        self._known.update(keys)
        first, self.size = self.size, self.size + len(fresh)
        if self.size > len(self._columns["states"]):
            for name, old in self._columns.items():
                self._columns[name] = np.full((2 * self.size, *old.shape[1:]), self._defaults.get(name, 0), old.dtype)
                self._columns[name][:first] = old[:first]
        self["states"][first:] = states[fresh]
        return np.arange(first, self.size)


def least(among: Array, count: int, *keys: Array) -> Array:
    """The first `count` of some states, by the first key and then by the next. Keys have an entry for every state."""
    return among[np.lexsort([key[among] for key in reversed(keys)])[:count]]


class Shortlist(Generic[_Solved]):
    """The states that were optimised in full. `outcomes` has each one's answer or failure, in the order of trying.

    `beats` says whether one answer is better than another. A state that is begun in time may run a little over.
    """

    def __init__(
        self, optimise: Callable[[Array], _Solved], beats: Callable[[_Solved, _Solved], bool], backend: Backend
    ) -> None:
        self._optimise, self._beats, self._backend = optimise, beats, backend
        self.outcomes: dict[bytes, _Solved | Failure] = {}
        self.best: _Solved | None = None

    def __contains__(self, state: Array) -> bool:
        return state.tobytes() in self.outcomes

    @property
    def answers(self) -> list[_Solved]:
        return [found for found in self.outcomes.values() if not isinstance(found, Failure)]

    def add(self, state: Array) -> bool:
        """Optimise a state, unless that was done before. Say whether it has become the best."""
        if state in self:
            return False
        try:
            with self._backend.overtime():
                self.outcomes[state.tobytes()] = found = self._optimise(state)
        except (Infeasible, SolverFailed) as error:
            self.outcomes[state.tobytes()] = error
            return False
        if is_best := self.best is None or self._beats(found, self.best):
            self.best = found
        return is_best

    def add_until(self, states: Iterable[Array], wanted: int, most: int) -> None:
        """Optimise new states until `wanted` of them have an answer, `most` have been tried, or time is up."""
        wanted += len(self.answers)
        for state in [state for state in states if state not in self][:most]:
            if len(self.answers) >= wanted or (self._backend.out_of_time and self.best is not None):
                return
            self.add(state)

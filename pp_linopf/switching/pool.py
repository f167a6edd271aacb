"""The switching states that a search has met, each once."""

import numpy as np

from pp_linopf.arrays import Array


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

"""The impedances between a grid's nodes through its series branches alone, with the sources short-circuited."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_linopf.arrays import Array, pieces
from pp_linopf.grid.data import Grid

_BRANCHES_AT_ONCE = 200


class NodalImpedances:
    """`admittance` has a value for each branch. Transformers count with their nominal ratios."""

    def __init__(self, grid: Grid, admittance: Array) -> None:
        data, numbers = grid.branches, np.tile(np.arange(len(admittance)), 2)
        signs = np.repeat([1.0, -1.0], len(admittance))
        self._incidence = sparse.csc_matrix(
            (signs, (np.append(data.start, data.end), numbers)), (grid.nodes, len(admittance))
        )
        self._free = np.setdiff1d(np.arange(grid.nodes), grid.tree.roots)
        reduced = self._incidence[self._free]
        self._factors, self._kind = splu((reduced @ sparse.diags(admittance) @ reduced.T).tocsc()), admittance.dtype

    def across(self, branches: Array) -> Array:
        """The Thevenin impedance between the two ends of each of some branches."""
        found = np.empty(len(branches), self._kind)
        for part in pieces(len(branches), _BRANCHES_AT_ONCE):
            injected = self._incidence[:, branches[part]].toarray()
            found[part] = (injected * self.response(injected)).sum(axis=0)
        return found

    def response(self, injected: Array) -> Array:
        """The voltages for currents that are injected at the nodes, which are the first axis."""
        voltages = np.zeros(injected.shape, self._kind)
        voltages[self._free] = self._factors.solve(injected[self._free].astype(self._kind))
        return voltages

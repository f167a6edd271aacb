"""Quick power flows of many switching states at given powers. They choose the few states that are solved in full."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.tree import forest
from pp_linopf.solvers.backend import Backend
from pp_linopf.switching.sections import Sections, fixed_chords

_SLOWDOWN_INTERPRETED = 300
"""Where there is no time to compile the kernel, each power flow takes about this many times as long."""


@dataclass(frozen=True)
class Verdicts:
    """Each is states x scenarios, as `kernels/tree_flow.py` explains them. `supply` has a last axis of roots."""

    losses: Array
    deviation: Array
    relief: Array
    worst: Array
    by_load: Array
    by_generation: Array
    supply: Array


class Screen:
    """The scenarios are the steps of `grid`, with the units at `powers` and taps and banks where they stand.

    A scenario's `leeway` widens the limits by that many per unit, and by that share of each rating. Limits on Q and on
    angles are not seen. `effort` is the cost of screening one state, in nodes.
    """

    def __init__(
        self,
        grid: Grid,
        sections: Sections,
        stays_on: Array,
        powers: Mapping[str, Array],
        backend: Backend,
        leeway: Array | None = None,
    ) -> None:
        from pp_linopf.kernels import compiling, tree_flow

        self.grid, self.sections, self._supply_at = grid, sections, tree_flow.SUPPLY
        compiled = compiling.ready(tree_flow, seconds_left=backend.seconds_left)
        self._sweep = tree_flow.sweep if compiled else tree_flow.sweep.interpreted
        self.effort = grid.nodes * grid.steps * (1 if compiled else _SLOWDOWN_INTERPRETED)
        data, margin = grid.branches, np.zeros((1, 1)) if leeway is None else leeway[:, None]
        self._tails = np.column_stack((data.start, data.end)).ravel()
        self._chords = fixed_chords(grid, sections.switchable)
        arcs = _arcs(grid, stays_on)
        self._tables = (
            *self._graph(),
            self._compliance(arcs[0, :, tree_flow.GAIN], arcs[0, :, tree_flow.IMPEDANCE]),
            arcs,
            _ratings(grid, margin),
            _nodes(grid, margin),
            *_demands(grid, powers),
            spread(grid.source_voltages(), (grid.steps, len(grid.tree.roots)), complex),
        )

    def __call__(self, states: Array) -> Verdicts:
        found = np.empty((len(states), self.grid.steps, self._supply_at + 2 * len(self.grid.tree.roots)))
        with np.errstate(all="ignore"):
            self._sweep(np.ascontiguousarray(states), *self._tables, found)
        figures, supply = np.split(np.nan_to_num(found, nan=1e9, posinf=1e9, neginf=-1e9), [self._supply_at], axis=-1)
        losses, deviation, relief, worst, by_load, by_generation = np.moveaxis(figures, -1, 0)
        supply = supply[..., ::2] + 1j * supply[..., 1::2]
        return Verdicts(losses, deviation, relief, worst, by_load, by_generation, supply)

    def slack_powers(self, found: Verdicts) -> dict[str, Array]:
        """States x scenarios x units, for each table with a slack. Slacks at one node share alike; others get 0."""
        grid = self.grid
        slacks = {name: units for name, units in grid.units.items() if units.slack.any()}
        at_root = {name: (own.node == grid.tree.roots[:, None]) & own.slack for name, own in slacks.items()}
        sharing = np.hstack(list(at_root.values())).sum(axis=1, keepdims=True)
        return {name: found.supply @ (own / sharing) for name, own in at_root.items()}

    def _graph(self) -> list[Array]:
        """The kernel's graph. A fixed branch uses the flag of the source's section, which is always set."""
        grid, sections, count = self.grid, self.sections, len(self.sections.switch_branches)
        switch_branches = np.full(len(sections.switchable), count + sections.source)
        switch_branches[sections.switch_branches] = np.arange(count)
        swept = np.flatnonzero(~np.isin(np.arange(len(self._tails)) // 2, self._chords))
        first_arc = np.append(0, np.cumsum(np.bincount(self._tails[swept], minlength=grid.nodes)))
        arcs_at = swept[np.argsort(self._tails[swept], kind="stable")]
        chords = np.array([2 * self._chords, count + sections.of_node[self._tails[2 * self._chords]]])
        return [
            np.array(part, np.uint32)
            for part in (switch_branches, first_arc, arcs_at, self._tails, grid.tree.roots, chords)
        ]

    def _compliance(self, gain: Array, impedance: Array) -> Array:
        """The inverse of the fixed loops' impedance matrix. No switch lies on them, so it serves every state."""
        grid, chords = self.grid, self._chords
        if not len(chords):
            return np.empty((0, 0), complex)
        data, kept = grid.branches, np.setdiff1d(np.flatnonzero(~self.sections.switchable), chords)
        tree = forest(data.start[kept], data.end[kept], grid.nodes, grid.tree.roots)
        # With all referred to the roots' voltage level, the ratios drop out.
        level = np.exp(tree.along(np.log(gain[None, 2 * kept])))[0]
        z, ends = impedance[::2] / np.abs(level[data.end]) ** 2, np.zeros((len(chords), grid.nodes))
        ends[np.arange(len(chords)), data.start[chords]] += 1
        ends[np.arange(len(chords)), data.end[chords]] -= 1
        loops, own = tree.below(ends), level[data.end[chords]]
        referred = (loops * z[kept]) @ loops.T + np.diag(z[chords])
        return np.ascontiguousarray(np.linalg.pinv(own[:, None] * referred * own.conj()))


def _by_arc(*pairs: tuple[Array | float, Array | float]) -> Array:
    """Steps x arcs x entries, from each entry's values at the branches' starts and ends."""
    parts = np.broadcast_arrays(*(part for pair in pairs for part in pair))
    table = np.stack(parts, axis=-1).reshape(*parts[0].shape, len(pairs), 2).swapaxes(-1, -2)
    return np.ascontiguousarray(table.reshape(len(table), -1, len(pairs)))


def _arcs(grid: Grid, stays_on: Array) -> Array:
    data = grid.branches
    ratio = data.ratio_start / data.ratio_end * np.exp(1j * (data.shift + data.tap_shift))
    z, both = data.z * data.ratio_end**2, data.y_start + data.y_end
    return _by_arc(
        (1 / ratio, ratio),
        (z, z * np.abs(ratio) ** 2),
        (data.y_start / data.ratio_start**2, data.y_end / data.ratio_end**2),
        (both * stays_on[0] / data.ratio_start**2, both * stays_on[1] / data.ratio_end**2),
    )


def _ratings(grid: Grid, margin: Array) -> Array:
    data, wider = grid.branches, 1 + margin
    start, end = data.max_current
    return _by_arc((start * wider, end * wider), (data.s_max * wider,) * 2, (data.p_min, -np.inf), (data.p_max, np.inf))


def _nodes(grid: Grid, margin: Array) -> Array:
    buses, slacks = grid.buses, [units for units in grid.units.values() if units.slack.any()]
    low, high = grid.voltage_band()
    least, most = np.zeros((2, grid.steps, grid.nodes))
    for units in slacks:
        node = units.node[units.slack]
        least += scatter(node, units.p_min[:, units.slack], grid.nodes)
        most += scatter(node, units.p_max[:, units.slack], grid.nodes)
    count = np.bincount(buses.node, minlength=grid.nodes)
    return np.stack(np.broadcast_arrays(low - margin, high + margin, count, least, most), axis=-1)


def _demands(grid: Grid, powers: Mapping[str, Array]) -> tuple[Array, Array]:
    """Each node's constant power and its admittance. A load that follows its voltage counts by its tangent in V^2."""
    demand, impedance = np.zeros((2, grid.steps, grid.nodes), complex)
    for name, units in grid.units.items():
        drawn = powers[name] * (-units.sign * ~units.slack)
        demand += scatter(units.node, drawn, grid.nodes)
        if units.demand is not None:
            by_p, by_q = (units.demand.factor(power, np.ones(1))[1] * ~units.controllable for power in "pq")
            impedance += scatter(units.node, drawn.real * by_p + 1j * drawn.imag * by_q, grid.nodes)
    demand -= impedance
    for shunts in grid.shunts.values():
        impedance += scatter(shunts.node, shunts.power, grid.nodes)
    return demand, impedance.conj()


def set_point_powers(grid: Grid) -> dict[str, Array]:
    return {name: units.p + 1j * units.q for name, units in grid.at_set_points().units.items()}

"""The power flows of many switching states of one grid, by backward and forward sweeps.

Branch b is the arcs 2 b, from its start, and 2 b + 1, from its end, so `arc ^ 1` is the way back. An arc hands `GAIN`
times its tail's voltage to its head, less `IMPEDANCE` times the current. At its tail it draws `SHUNT` while it is
closed, and `HANGING` while it is open. Loops that no switch can open are cut at their chords, whose currents are
corrected after each sweep: the compensation method.

A table's first axis is the scenario, such as a step in time. It has one entry if all scenarios share it.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.kernels.compiling import FlagRows, IndexRows, Indices, Kernel, Phasors, PhasorTable, Table, step

GAIN, IMPEDANCE, SHUNT, HANGING = range(4)
MOST_CURRENT, MOST_POWER, LEAST_P, MOST_P = range(4)
"""The entries of `ratings`, at each arc's tail."""

LEAST_VM, MOST_VM, BUSES, LEAST_SUPPLY, MOST_SUPPLY = range(5)
"""The entries of `nodes`. The last two count at the roots."""

LOSSES, DEVIATION, RELIEF, WORST, BY_LOAD, BY_GENERATION, SUPPLY = range(7)
"""The entries of `found`. `WORST` is the largest excess over a limit, with 0.1 pu counting as 1. `BY_LOAD` is the part
of it that more load could only make worse, and `BY_GENERATION` the reverse. `RELIEF` estimates the MW that would have
to go for all limits to hold. From `SUPPLY` on come the P and the Q that each root supplies."""

_VM_UNIT = 0.1
_COLLAPSED = 0.4
"""Below this voltage a load is drawn as if it stood there, so that a state without a power flow still gets a rank."""

_LEAST_MW = 1e-3
_REACTIVE_SHARE = 0.3
"""A typical Q for each MW, by which a path's reactance counts towards its voltage drop."""

_STAGES = ((2e-4, 5), (1e-8, 50))
"""Each stage's tolerance on the voltages, and its most sweeps."""

_CLEARLY_BROKEN, _GROSSLY_BROKEN = 0.05, 0.5
"""The second stage is skipped beyond these violations: the first if the sweeps have converged, else the second. Most
states of a restoration are of that kind, and those near a voltage collapse would take the most sweeps."""


class _Tree(NamedTuple):
    """`order` lists the supplied nodes, the `roots` first, and each other one after the tail of its `feeding` arc."""

    order: Array
    roots: int
    feeding: Array
    tails: Array
    chords: Array
    has_chord: Array


class _Flow(NamedTuple):
    """At each node: all the `current` that it takes, its branches' `charging`, and the impedance of its `path`."""

    voltage: Array
    current: Array
    charging: Array
    path: Array
    relief: Array
    circulating: Array
    missed: Array


@step
def _squared(phasor: complex) -> float:
    return phasor.real * phasor.real + phasor.imag * phasor.imag


@step
def _grow(
    conducts: Array, first_arc: Array, arcs_at: Array, tails: Array, order: Array, feeding: Array, count: int
) -> int:
    """Breadth first, from the `count` nodes that are in `order`. Returns how many are supplied."""
    place = 0
    while place < count:
        node = order[place]
        for at in range(first_arc[node], first_arc[node + 1]):
            arc = np.intp(arcs_at[at])
            if conducts[arc // 2] and arc != feeding[node] ^ 1:
                order[count] = tails[arc ^ 1]
                feeding[order[count]] = arc
                count += 1
        place += 1
    return count


@step
def _start_idle(tree: _Tree, flow: _Flow, conducts: Array, arcs: Array, sources: Array) -> None:
    for node in range(len(flow.charging)):
        flow.charging[node] = 0.0
    for arc in range(len(tree.tails)):
        flow.charging[tree.tails[arc]] += arcs[arc, SHUNT if conducts[arc // 2] else HANGING]
    for place in range(len(tree.order)):
        node = tree.order[place]
        if place < tree.roots:
            flow.voltage[node], flow.path[node] = sources[place], 1e-9
        else:
            arc = tree.feeding[node]
            tail, z = tree.tails[arc], arcs[arc, IMPEDANCE]
            flow.voltage[node] = flow.voltage[tail] * arcs[arc, GAIN]
            flow.path[node] = flow.path[tail] + abs(z.real) + _REACTIVE_SHARE * abs(z.imag)
    for loop in range(len(tree.chords)):
        flow.circulating[loop] = 0.0


@step
def _sweep_once(tree: _Tree, flow: _Flow, arcs: Array, demand: Array, shunt: Array, compliance: Array) -> float:
    """Returns the square of the largest change of a voltage."""
    order, tails, voltage, current, change = tree.order, tree.tails, flow.voltage, flow.current, 0.0
    for place in range(len(order)):
        node = order[place]
        drawn = demand[node].conjugate() * (1.0 / max(_squared(voltage[node]), _COLLAPSED**2))
        current[node] = (drawn + flow.charging[node] + shunt[node]) * voltage[node]
    for loop in range(len(tree.chords)):
        arc = np.intp(tree.chords[loop])
        current[tails[arc]] += flow.circulating[loop] * arcs[arc, GAIN].conjugate()
        current[tails[arc ^ 1]] -= flow.circulating[loop]
    for place in range(len(order) - 1, tree.roots - 1, -1):
        arc = tree.feeding[order[place]]
        current[tails[arc]] += current[order[place]] * arcs[arc, GAIN].conjugate()
    for place in range(tree.roots, len(order)):
        node, arc = order[place], tree.feeding[order[place]]
        new = voltage[tails[arc]] * arcs[arc, GAIN] - current[node] * arcs[arc, IMPEDANCE]
        change, voltage[node] = max(change, _squared(new - voltage[node])), new
    for loop in range(len(tree.chords)):
        arc = np.intp(tree.chords[loop])
        arriving = voltage[tails[arc]] * arcs[arc, GAIN] - flow.circulating[loop] * arcs[arc, IMPEDANCE]
        flow.missed[loop] = arriving - voltage[tails[arc ^ 1]] if tree.has_chord[loop] else 0j
        change = max(change, _squared(flow.missed[loop]))
    for loop in range(len(tree.chords)):
        for other in range(len(tree.chords)):
            flow.circulating[loop] += compliance[loop, other] * flow.missed[other]
    return change


@step
def _note_excess(found: Array, by_load: float, by_generation: float) -> None:
    found[BY_LOAD], found[BY_GENERATION] = max(found[BY_LOAD], by_load), max(found[BY_GENERATION], by_generation)
    found[WORST] = max(found[WORST], max(by_load, by_generation))


@step
def _measure_branch(
    tree: _Tree, flow: _Flow, arcs: Array, ratings: Array, arc: int, through: complex, found: Array
) -> float:
    """Returns by how many MW it is overloaded."""
    found[LOSSES] += arcs[arc, IMPEDANCE].real * _squared(through)
    excess_mw = 0.0
    for side in range(2):
        end, outward = arc ^ side, 1.0 - 2.0 * side
        v = flow.voltage[tree.tails[end]]
        entering = (-through if side else through * arcs[arc, GAIN].conjugate()) + arcs[end, SHUNT] * v
        power = v * entering.conjugate()
        apparent = sqrt(_squared(power))
        most = min(ratings[end, MOST_CURRENT] * sqrt(_squared(v)), ratings[end, MOST_POWER])
        beyond = max(ratings[end, LEAST_P] - power.real, power.real - ratings[end, MOST_P])
        if apparent > most or beyond > 0:
            found[WORST] = max(found[WORST], max(apparent / most - 1.0, beyond / max(apparent, _LEAST_MW)))
            excess_mw = max(excess_mw, max(apparent - most, beyond))
            p, q = outward * power.real / most, outward * power.imag / most
            _note_excess(
                found, sqrt(max(p, 0.0) ** 2 + max(q, 0.0) ** 2) - 1, sqrt(min(p, 0.0) ** 2 + min(q, 0.0) ** 2) - 1
            )
    return excess_mw


@step
def _measure(tree: _Tree, flow: _Flow, arcs: Array, ratings: Array, nodes: Array, found: Array) -> None:
    """From the leaves inward. What relieves a node's branches relieves the node too, so only the larger counts."""
    for entry in range(len(found)):
        found[entry] = 0.0
    for node in tree.order:
        flow.relief[node] = 0.0
    for loop in range(len(tree.chords)):
        if tree.has_chord[loop]:
            arc = np.intp(tree.chords[loop])
            flow.relief[tree.tails[arc]] += _measure_branch(
                tree, flow, arcs, ratings, arc, flow.circulating[loop], found
            )
    for place in range(len(tree.order) - 1, -1, -1):
        node = tree.order[place]
        vm = sqrt(_squared(flow.voltage[node]))
        under, over = max(nodes[node, LEAST_VM], _COLLAPSED) - vm, vm - nodes[node, MOST_VM]
        _note_excess(found, under / _VM_UNIT, over / _VM_UNIT)
        found[LOSSES] += flow.charging[node].real * vm * vm
        found[DEVIATION] += nodes[node, BUSES] * (vm - 1.0) ** 2
        if place >= tree.roots:
            arc = tree.feeding[node]
            overload = _measure_branch(tree, flow, arcs, ratings, arc, flow.current[node], found)
            own = max(overload, max(under, over) / flow.path[node])
            flow.relief[tree.tails[arc]] += max(own, flow.relief[node])
        else:
            supply = flow.voltage[node] * flow.current[node].conjugate()
            p = supply.real
            too_much, too_little = p - nodes[node, MOST_SUPPLY], nodes[node, LEAST_SUPPLY] - p
            _note_excess(found, too_much / max(abs(p), _LEAST_MW), too_little / max(abs(p), _LEAST_MW))
            found[SUPPLY + 2 * place], found[SUPPLY + 2 * place + 1] = p, supply.imag
            found[RELIEF] += max(max(too_much, too_little), flow.relief[node])


@Kernel
def sweep(
    closed: FlagRows,
    switch_branches: Indices,
    first_arc: Indices,
    arcs_at: Indices,
    tails: Indices,
    roots: Indices,
    chords: IndexRows,
    compliance: Phasors,
    arcs: PhasorTable,
    ratings: Table,
    nodes: Table,
    demands: Phasors,
    shunts: Phasors,
    sources: Phasors,
    found: Table,
) -> None:
    """`closed` has a row for each state, with each branch's column in `switch_branches`. `found` is states x scenarios.

    `arcs_at` lists the arcs that leave each node, from `first_arc` on, without the chords. `chords` has their arcs, and
    below those the columns that say if they are supplied. `compliance` turns their voltage errors into currents.
    """
    size, loops = len(first_arc) - 1, chords.shape[1]
    order, feeding = np.empty(size, np.intp), np.empty(size, np.intp)
    conducts, has_chord = np.empty(len(switch_branches), np.bool_), np.empty(loops, np.bool_)
    at_nodes, at_chords = np.empty((3, size), np.complex128), np.empty((2, loops), np.complex128)
    flow = _Flow(at_nodes[0], at_nodes[1], at_nodes[2], np.empty(size), np.empty(size), at_chords[0], at_chords[1])
    for state in range(len(closed)):
        for branch in range(len(switch_branches)):
            conducts[branch] = closed[state, switch_branches[branch]]
        for loop in range(loops):
            has_chord[loop] = closed[state, chords[1, loop]]
        for place in range(len(roots)):
            order[place], feeding[roots[place]] = roots[place], -2
        count = _grow(conducts, first_arc, arcs_at, tails, order, feeding, len(roots))
        tree = _Tree(order[:count], len(roots), feeding, tails, chords[0], has_chord)
        for scenario in range(found.shape[1]):
            own, shunt = arcs[scenario % len(arcs)], shunts[scenario % len(shunts)]
            _start_idle(tree, flow, conducts, own, sources[scenario % len(sources)])
            for tolerance, most_sweeps in _STAGES:
                converged = False
                for _ in range(most_sweeps):
                    converged = _sweep_once(tree, flow, own, demands[scenario], shunt, compliance) <= tolerance**2
                    if converged:
                        break
                _measure(
                    tree,
                    flow,
                    own,
                    ratings[scenario % len(ratings)],
                    nodes[scenario % len(nodes)],
                    found[state, scenario],
                )
                if found[state, scenario, WORST] > (_CLEARLY_BROKEN if converged else _GROSSLY_BROKEN):
                    break

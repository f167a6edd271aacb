"""The largest plant of which no more than a share of the energy is curtailed, by power flows alone.

At a given size, each step that breaks a limit is cut down to its headroom. With those headrooms, the size that just
uses up the allowance follows by sorting. It is final unless a larger size breaks further steps, or the size itself
changes the headrooms, as it does through a Q(V) curve or the moves of a tap.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.connections.new_units import REACH
from pp_linopf.errors import OutOfTime
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.headroom import Headroom, size_at_allowance
from pp_linopf.studies.hosting.site import Site

_SAMPLED_STEPS = 600
"""A long horizon is first estimated from about this many of its steps."""

_AMPLE = 1.04
"""On that estimate, so that the first size which is tried on all steps is most likely too large."""

_GROWTH = 3.0
_RESOLUTION = 1e-5
_MOST_ROUNDS = 60


def capacity_with_allowance(site: Site, bus: int, idle: Capacity, backend: Backend) -> Capacity:
    connections = site.connections
    every, size = np.arange(connections.grid.steps), connections.estimate[bus]
    if len(every) > 3 * _SAMPLED_STEPS and not site.steps_are_coupled:
        sample = np.sort(np.random.default_rng(0).choice(every, _SAMPLED_STEPS, replace=False))
        if connections.plant.energy_at(sample).any():
            # The sample may have no room where the whole horizon has, and no search can grow from nothing.
            in_sample = _largest(Headroom(connections, site.held, bus, sample, backend), size)
            size = _AMPLE * min(in_sample, REACH * size) or size
    headroom = Headroom(connections, site.held, bus, every, backend)
    size = _largest(headroom, size)
    if (ceiling := site.ceilings.get(bus)) is not None and ceiling.p_mw < size:
        headroom.find(ceiling.p_mw)
        found = _capacity(headroom, ceiling.p_mw)
        return replace(found, stops=[ceiling.stop._replace(step=found.step)])
    return idle.endless() if np.isinf(size) else _capacity(headroom, size)


def _largest(headroom: Headroom, size: float) -> float:
    """Starting from this `size`."""
    plant, low, high = headroom.connections.plant, 0.0, np.inf
    reach, counts = REACH * headroom.connections.estimate[headroom.bus], plant.counts_at(headroom.steps)
    for number in range(_MOST_ROUNDS):
        if headroom.backend.out_of_time:
            raise OutOfTime()
        headroom.find(size)
        is_unmendable = np.isnan(headroom.mw).any()
        guess = np.nan if is_unmendable else size_at_allowance(headroom.shape, counts, headroom.mw, plant.allowance)
        if guess <= size and headroom.is_plain:
            return guess
        low, high = (size, high) if guess >= size else (low, size)
        if low >= reach:
            return np.inf
        if size <= guess <= size * (1 + _RESOLUTION):
            return size
        if high - low <= _RESOLUTION * high < np.inf or high < 1e-9 * reach:
            break
        # A little less than the guess, so that the search ends on a size that is allowed.
        aim = min(guess, _GROWTH * size, reach) * (1 if headroom.is_plain else 1 - _RESOLUTION / 2)
        size = aim if low < aim < high and (np.isinf(high) or number % 4 < 3) else (low + min(high, 3 * size)) / 2
    headroom.find(low)
    return low


def _capacity(headroom: Headroom, size: float) -> Capacity:
    """At the step that is curtailed most, with the limit that a little more output breaks there."""
    connections, bus, output = headroom.connections, headroom.bus, headroom.outputs(size)
    curtailed = size * headroom.shape - output
    row = int(curtailed.argmax())
    more = size, output[row] + 1e-3 * max(size * headroom.shape[row], connections.estimate[bus])
    if headroom.unmendable is not None and headroom.unmendable[1] < 1.01 * size:
        row, more = headroom.unmendable[0], (headroom.unmendable[1], 0.0)
    point, energy = headroom.point_at(row, size), float(curtailed @ connections.plant.counts_at(headroom.steps))
    return Capacity.of_flow(connections, bus, size, headroom.broken_by(row, *more, point), point, curtailed=energy)

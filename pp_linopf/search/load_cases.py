"""Worst-case load and generation for groups of similar steps, which rule out most of a year with a few power flows.

A planner checks a radial grid at full load with no generation, and the other way round: every step lies in between.
The same holds for any group of steps, and the more alike they are, the nearer its load cases come to its worst step.
Each group gets four, with P and Q each at its most and its least demand at every unit.

In a meshed grid more load can relieve a branch, and a controller can overshoot. There these cases prove nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.powerflow.power_flows import PowerFlows, quick_flows
from pp_linopf.search.typical_steps import clusters_of
from pp_linopf.solvers.backend import Backend

CASES_PER_GROUP = 4
"""The least and the most P, each with the least and the most Q."""

_MOST_GROUPS, _STEPS_IN_A_GROUP = 192, 10

_LEAST_STEPS, _LEAST_IF_LARGE, _LARGE_NODES = 2000, 500, 2000
"""A shorter horizon is quicker to solve step by step. On a large grid, whose blocks are short, fewer steps pay."""

_COMPONENTS, SAMPLED_STEPS = 6, 500
"""Steps are grouped by this many principal components of the units' powers, which are found on a sample of so
many steps."""

_MARGIN = 2.5
"""Added to a group's excess, for each pu by which a voltage differs among its load cases. A load on one feeder changes
the voltage on another, and so its currents. And reactive losses can make a voltage fall with more generation. Both
effects are a fraction of that difference, though this is no proven bound."""


@dataclass(frozen=True)
class LoadCases:
    """`group_of` is by step. `units` have a row for each load case: all groups' first, then their second, and so on."""

    groups: list[Array]
    group_of: Array
    units: dict[str, Units]

    @staticmethod
    def of(grid: Grid, further_mw: Array | None = None) -> "LoadCases | None":
        """For a grid at its set points. None if it is too short, or if more than the units' powers varies.

        The steps of a group are also alike in `further_mw`, a power that the grid does not have yet.
        """
        least_steps = _LEAST_IF_LARGE if grid.nodes >= _LARGE_NODES else _LEAST_STEPS
        if grid.steps < least_steps or grid.controllers is not None or _limits_or_sources_vary(grid):
            return None
        groups = similar_steps(grid, further_mw)
        group_of = np.empty(grid.steps, np.intp)
        group_of[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [len(own) for own in groups])
        return LoadCases(groups, group_of, {name: _units_in_cases(groups, own) for name, own in grid.units.items()})

    def with_units(self, name: str, units: Units) -> "LoadCases":
        """With one more table of units, which have a row for each step or one for all."""
        return replace(self, units=self.units | {name: _units_in_cases(self.groups, units)})

    def grid_like(self, one_step: Grid) -> Grid | None:
        """The load cases as the steps of a grid with the switching of `one_step`. None if they bound nothing there."""
        if not is_radial_and_passive(one_step):
            return None
        units = {}
        for name, own in one_step.units.items():
            known = self.units.get(name)
            if known is None or ((columns := pd.Index(known.labels).get_indexer(own.labels)) < 0).any():
                return None  # The switching supplies what the intact grid does not.
            units[name] = replace(own, p=known.p[:, columns], q=known.q[:, columns])
        return replace(one_step, steps=CASES_PER_GROUP * len(self.groups), units=units)

    def by_group(self, values: Array) -> Array:
        """From a row for each load case to cases x groups x the rest."""
        return values.reshape(CASES_PER_GROUP, len(self.groups), *values.shape[1:])

    def with_margin(self, excess: Array, flows: PowerFlows) -> Array:
        """From the excess of each load case, with a column for each limit, an upper estimate for each group."""
        most = self.by_group(np.where(flows.solved[:, None], excess, np.inf)).max(axis=0)
        spread_pu = np.ptp(self.by_group(np.nan_to_num(flows.points["vm"])), axis=0).max(axis=1, keepdims=True)
        # A current's error grows with the current, so an overloaded branch needs more.
        return np.asarray(most + _MARGIN * spread_pu * (1 + most.clip(0.0, 10.0)))

    def most_excess(
        self, one_step: Grid, excess_of: Callable[[Grid, PowerFlows], Array], backend: Backend
    ) -> Array | None:
        """For each step, an upper estimate of its excess, with the switching of `one_step`. None if there is none."""
        if (grid := self.grid_like(one_step)) is None:
            return None
        flows = quick_flows(grid, backend)
        return self.with_margin(excess_of(grid, flows)[:, None], flows)[self.group_of, 0]


def similar_steps(grid: Grid, further_mw: Array | None) -> list[Array]:
    """Groups of steps that are alike in the units' powers and in `further_mw`. It needs `SAMPLED_STEPS` or more."""
    return clusters_of(_principal_components(grid, further_mw), min(grid.steps // _STEPS_IN_A_GROUP, _MOST_GROUPS))


def _units_in_cases(groups: list[Array], units: Units) -> Units:
    return replace(units, p=_in_cases(groups, units.p, units.sign, "p"), q=_in_cases(groups, units.q, units.sign, "q"))


def _in_cases(groups: list[Array], power: Array, sign: float, part: str) -> Array:
    """From the steps of some units' "p" or "q" to the load cases. `sign` is 1 if a positive value is generation."""
    if len(power) == 1:
        return power
    # By group: first the least net demand, and then the most. So the order of generators is reversed.
    ends = np.array([(own.min(axis=0), own.max(axis=0)) for own in (power[steps] for steps in groups)])[
        :, :: -int(sign)
    ]
    # The four load cases are all pairs of the least (0) and the most (1) demand, for P and for Q.
    return np.vstack([ends[:, case] for case in ([0, 0, 1, 1] if part == "p" else [0, 1, 0, 1])])


def _principal_components(grid: Grid, further_mw: Array | None) -> Array:
    """Steps x components, in MW."""
    powers = [power for units in grid.units.values() for power in (units.p, units.q) if len(power) > 1]
    powers += [] if further_mw is None else [further_mw.reshape(grid.steps, -1)]
    if not powers:
        return np.zeros((grid.steps, 1))
    rows = np.random.default_rng(0).choice(grid.steps, SAMPLED_STEPS, replace=False)
    sample = np.hstack([power[rows] for power in powers])
    axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_COMPONENTS].T
    parts = np.split(axes, np.cumsum([power.shape[1] for power in powers])[:-1])
    return np.asarray(sum(power @ part for power, part in zip(powers, parts, strict=True)))


def _limits_or_sources_vary(grid: Grid) -> bool:
    branches = grid.branches
    arrays = [limit.bound for limit in flow_limits(grid) if not callable(limit.bound)]
    arrays += [getattr(branches, own.name) for own in fields(branches)]
    arrays += [shunts.power for shunts in grid.shunts.values()] + [grid.source_voltages()]
    return any(np.ndim(own) == 2 and len(own) > 1 and (own != own[:1]).any() for own in arrays)


def is_radial_and_passive(grid: Grid) -> bool:
    """Parallel branches count as one. A series capacitor, a PV bus or a load on another phase turns effects round."""
    branches, units = grid.branches, grid.units.values()
    pairs = np.unique(np.sort([branches.start, branches.end], axis=0), axis=1).shape[1]
    is_passive = (branches.z.real >= 0).all() and (branches.z.imag >= 0).all()
    holds_voltage = any((own.regulates & ~own.slack).any() for own in units)
    has_only_plain_limits = all(limit.kind is not None for limit in flow_limits(grid))
    return bool(
        grid.phases is None
        and pairs == grid.nodes - len(grid.tree.roots)
        and is_passive
        and has_only_plain_limits
        and not holds_voltage
    )

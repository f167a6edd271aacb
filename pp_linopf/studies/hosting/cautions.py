"""Warnings about a capacity that is right as it was asked for, and could still mislead a planner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import Connections
from pp_linopf.connections.requests import TOLERATE
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, SolverFailed, collecting_warnings, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import islands_of
from pp_linopf.limits.violations import LimitState
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.negligible import advice, barely_moved_stops
from pp_linopf.studies.hosting.procedure import Answer, Rules, find_capacities

_NOTICEABLE = 0.005
"""Two searches for one capacity can differ by a smaller share than this."""

_RANGES = ("p_min", "p_max", "q_min", "q_max")


def warn_of_limits(answer: Answer, solved: Sequence[Capacity], rules: Rules, study: Study) -> None:
    """Warn of limits that are broken without any new connection, and of those that it barely moves."""
    site, blocked = answer.start.site, answer.start.blocked
    labels = np.array(site.connections.buses, object)
    effects = barely_moved_stops(site, solved, rules.negligible, study.backend)
    if blocked:
        stop = next(iter(blocked.values())).stops[0]
        assert stop is not None
        cure = "A limit of this kind cannot be tolerated" if rules.tolerate else TOLERATE
        if slight := {bus: effects.pop(bus) for bus in blocked if bus in effects}:
            cure += (
                f". Bus {listed(labels[sorted(slight)])} barely moves it. {advice(slight.values(), rules.negligible)}"
            )
        warn(
            f"bus {listed(labels[sorted(blocked)])}: the capacity is 0, since a limit is broken without any new "
            f"connection. {limit_in_words(stop)}. {cure}"
        )
    if effects:
        first, effect = next(iter(effects.items()))
        warn(
            f"bus {listed(labels[list(effects)])}: the capacity is stopped by a limit that a new connection there "
            f"barely moves. For bus {labels[first]}, {effect}. {advice(effects.values(), rules.negligible)}"
        )
    if answer.excused and not rules.tolerate:
        warn(
            f"a limit is broken without any new connection, and negligible lets it get a little worse. "
            f"{limit_in_words(answer.excused[0])}. If that is accepted, pass broken_limits='tolerate'"
        )


def limit_in_words(state: LimitState) -> str:
    return f"{state.element} {state.label} has {state.limit} = {state.bound:.6g}, and is at {state.value:.6g}"


def warn_of_doubtful_help(connections: Connections, dependable: Grid, p_mw: Array, rules: Rules, study: Study) -> None:
    """Warn of capacities that shrink once sgens and batteries give only their firm power, as in `dependable`.

    A dispatch that uses more does not show that it needs more, so the capacities are sought a second time.
    """
    if not (doubtful := _narrowed_units(connections.grid, dependable, connections.nodes)):
        return
    sure = np.full(len(p_mw), np.nan)
    try:
        with collecting_warnings():
            capacities = find_capacities(replace(connections, grid=dependable), rules, study).capacities
    except (Infeasible, SolverFailed):
        capacities = []
    if solved := [own.p_mw if isinstance(own, Capacity) else np.array([np.nan]) for own in capacities]:
        sure[:] = np.concatenate(solved)
    labels = np.array(connections.buses, object)
    found, sure = (_totals(own) if rules.simultaneous else own for own in (p_mw, sure))
    noise = _NOTICEABLE * 0.1 * connections.estimate.min()
    if len(relying := np.flatnonzero((found > noise) & ~(sure >= found * (1 - _NOTICEABLE) - noise))):
        first = relying[0]
        subject = "their sum" if rules.simultaneous and len(labels) > 1 else f"bus {labels[first]}"
        if np.isnan(sure[first]):
            verb, outcome = "may count", f"no capacity was found for {subject}"
        else:
            verb, outcome = "counts", f"{subject} gets {sure[first]:.4g} MW and not {found[first]:.4g} MW"
        warn(
            f"bus {listed(labels[relying])}: the capacity {verb} on power that may not be there, from {doubtful}. With "
            f"sgens up to their set points, and batteries within their charge, {outcome}. Set firm to True where the "
            "whole range is there at any time, and else narrow it or set controllable to False"
        )


def _totals(p_mw: Array) -> Array:
    """For each bus, the sum over all that a limit stops. How it is shared among them is not unique."""
    return np.full(len(p_mw), p_mw[~np.isinf(p_mw)].sum())


def _narrowed_units(grid: Grid, dependable: Grid, nodes: Array) -> str:
    """The names of the units whose ranges differ, in the islands of some nodes. Empty if there are none."""
    islands, names = islands_of(grid), []
    for name in (name for name in ("sgen", "storage") if name in grid.units):
        own, sure = grid.units[name], dependable.units[name]
        differs = np.any([(getattr(own, side) != getattr(sure, side)).any(axis=0) for side in _RANGES], axis=0)
        if (differs := differs & np.isin(islands[own.node], islands[nodes])).any():
            names.append(f"{name} {listed(own.labels[differs])}")
    return " and ".join(names)

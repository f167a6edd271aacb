"""The warning about envelopes that are narrow for the sake of a limit that their buses barely move."""

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.barely_moved import BARELY, LimitEffects, SlightEffect
from pp_linopf.connections.negligible import quantity_of
from pp_linopf.connections.new_units import Connections
from pp_linopf.errors import listed, warn
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.solvers.backend import Backend


def warn_of_barely_moved(connections: Connections, spec: ProblemSpec, widths: Array, backend: Backend) -> None:
    """`widths` are steps x (export, import) x buses.

    Each bus goes well beyond its envelope on its own. If it then breaks only limits that it has barely moved, those
    are what holds it back.
    """
    if backend.out_of_time:
        return
    limit_effects, found = LimitEffects(connections, spec, backend), dict[int, SlightEffect]()
    can_move = limit_effects.connections.movable_limits
    has_cure = np.array([quantity_of(limit) is not None for *_, limit in limit_effects.names])
    for step in np.flatnonzero(np.isfinite(widths).any(axis=(1, 2))).tolist():
        (present,) = limit_effects.present(np.array([step]))
        sides, buses = np.nonzero(np.isfinite(widths[step]) & ~np.isin(np.arange(widths.shape[2]), list(found)))
        if backend.out_of_time or not len(buses):
            break
        if not (can_move & (present > -BARELY)).any():
            continue
        for part in pieces(len(buses), connections.points_at_once):
            way, some = sides[part], buses[part]
            sizes = connections.alone(some, widths[step, way, some] + limit_effects.further[some])
            excess = limit_effects.excesses(np.full(len(some), step), np.where(way[:, None], -sizes, sizes))
            moved, broken = excess - present, excess > np.maximum(present, 0.0) + TOLERANCE
            is_slight = broken & has_cure & (moved < BARELY)
            for trial in np.flatnonzero(broken.any(axis=1) & (is_slight == broken).all(axis=1)):
                bus, column = int(some[trial]), int(np.where(broken[trial], moved[trial], -np.inf).argmax())
                effect = limit_effects.slight_effect(column, step, sizes[trial], bus, moved[trial, column])
                if effect is not None:
                    found.setdefault(bus, effect)
    if found:
        first, effect = min(found.items())
        warn(
            f"bus {listed(connections.buses[bus] for bus in sorted(found))}: an envelope is held back by a limit that "
            f"the bus barely moves. For bus {connections.buses[first]}, {effect}. If so small a change is negligible, "
            "widen that limit in the net a little beyond its present value"
        )

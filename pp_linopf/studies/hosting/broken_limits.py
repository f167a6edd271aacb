"""What becomes of a request in a grid that breaks a limit before anything is connected."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.grid.islands import islands_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.site import Site


@dataclass(frozen=True)
class Start:
    """A `site` that keeps its limits without the connections, at the point `idle`. Those `blocked` get 0 MW."""

    site: Site
    idle: Capacity
    blocked: dict[int, Capacity]


def starting_point(site: Site, tolerate: bool, backend: Backend) -> Start:
    """A broken limit blocks the buses of its own island, unless it is tolerated. Other islands are not affected."""
    connections, none = site.connections, np.zeros(len(site.connections.buses))
    broken, idle = site.check(none, backend)
    if not broken:
        return Start(site, idle, {})
    islands = islands_of(connections.grid)
    asked = islands[connections.nodes]
    if tolerate:
        site = site.limited_at(np.isin(islands, asked)).tolerating(backend)
        broken, idle = site.check(none, backend)
    blocked: dict[int, Capacity] = {}
    for island in np.unique(asked) if broken else ():
        own, point = (
            (broken, idle) if (islands == island).all() else site.limited_at(islands == island).check(none, backend)
        )
        if own:
            nothing = replace(point, p_mw=np.zeros(1), stops=[own[0]])
            blocked |= dict.fromkeys(np.flatnonzero(asked == island).tolist(), nothing)
    if broken and len(blocked) < len(asked):
        site = site.limited_at(np.isin(islands, np.delete(asked, list(blocked))))
        idle = site.check(none, backend)[1]
    return Start(site, idle, blocked)

"""The grids of a fleet, from the arguments that say what each of them has."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.io.net_files import read_net_file
from pp_linopf.writing import as_path


class FleetGrid(NamedTuple):
    """`source` is the net or its file, and `profiles` its own, or a function of the net."""

    name: Hashable
    source: Any
    profiles: Any
    charging: Any = None
    shares_profiles: bool = False
    """Whether the other grids of the fleet have the very same profiles."""

    def net(self) -> pandapowerNet:
        return read_net_file(self.source)[0] if isinstance(self.source, Path) else self.source

    def profiles_of(self, net: pandapowerNet) -> Any:
        return self.profiles(net) if callable(self.profiles) else self.profiles


def read_fleet(nets: Any, profiles: Any, charging: Any = None) -> list[FleetGrid]:
    """One net, or one file, is a fleet of one under its own name."""
    if isinstance(nets, pandapowerNet):
        nets = {nets.get("name") or "net": nets}
    elif isinstance(nets, str) or hasattr(nets, "__fspath__"):
        nets = {Path(nets).stem: nets}
    if not isinstance(nets, Mapping) or not nets:
        raise InvalidInput(f"nets must be a pandapower net, or a dict of nets or of their files, not {quoted(nets)}")
    if len({str(name) for name in nets}) < len(nets) or not all(
        isinstance(name, str | int | np.integer) for name in nets
    ):
        raise InvalidInput("nets: each grid needs a name of its own, which is text or a whole number")
    is_by_grid = isinstance(profiles, Mapping) and any(not isinstance(key, tuple) for key in profiles)
    if is_by_grid and (missing := [name for name in nets if name not in profiles]):
        raise InvalidInput(
            f"profiles has none for grid {listed(missing)}. Give None for one that is studied as it stands"
        )
    if isinstance(charging, Mapping) and (unknown := [name for name in charging if name not in nets]):
        raise InvalidInput(f"charging: there is no grid {listed(map(repr, unknown))}, but {listed(map(repr, nets))}")
    if len(nets) > 1 and isinstance(charging, pd.DataFrame):
        warn("charging: every grid gets these same sessions, at its own loads of those labels. Give a dict by grid")
    return [
        FleetGrid(
            name,
            as_path("nets", own).absolute() if isinstance(own, str) or hasattr(own, "__fspath__") else own,
            profiles[name] if is_by_grid else profiles,
            charging.get(name) if isinstance(charging, Mapping) else charging,
            len(nets) > 1 and isinstance(profiles, Mapping) and not is_by_grid,
        )
        for name, own in nets.items()
    ]

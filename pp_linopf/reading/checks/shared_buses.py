"""Elements at one bus that contradict each other, or that `runpp` would mix up."""

import numpy as np

from pp_linopf.errors import listed
from pp_linopf.grid.elements import Units
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology

MIXED_ZIP = (
    "ZIP loads share the bus with other elements. Each is modelled on its own, while runpp applies their mean "
    "percentages to the bus's net demand; verify is right, a plain runpp will differ. To silence this, give such "
    "loads a bus of their own"
)


def check_setpoints(tables: Tables, units: dict[str, Units], nodes: int) -> None:
    """Elements at one node must agree on the voltage that they hold."""
    regulating = [group for group in units.values() if group.regulates.any()]
    if sum(len(group.node) for group in regulating) < 2:
        return
    for field, column in (("vm", "vm_pu"), ("va", "va_degree")):
        steps = max(len(getattr(group, field)) for group in regulating)
        held = np.full((steps, nodes), np.nan)
        masks = [
            group.holds_voltage if field == "vm" else group.slack & (group.element == "ext_grid")
            for group in regulating
        ]
        for group, mask in zip(regulating, masks, strict=True):
            held[:, group.node[mask]] = getattr(group, field)[:, mask]
        for group, mask in zip(regulating, masks, strict=True):
            clash = mask & (np.abs(held[:, group.node] - getattr(group, field)) > 1e-8).any(axis=0)
            if clash.any():
                tables.errors.append(
                    f"{group.element} {listed(group.labels[clash])}: {column} differs from that of another element "
                    "at the same bus: give them one set point"
                )


def check_mixed_demand(tables: Tables, units: dict[str, Units], topology: Topology) -> None:
    """Warn where `runpp` would apply one load's ZIP shares to other elements at its bus."""
    loads = units.get("load")
    if loads is None or loads.demand is None:
        return
    shares = np.array([loads.demand.z_p, loads.demand.i_p, loads.demand.z_q, loads.demand.i_q])
    at_node = np.zeros((4, topology.nodes))
    zipped = shares.any(axis=0)
    at_node[:, loads.node[zipped]] = shares[:, zipped]
    mixed = [loads.node[(at_node[:, loads.node] != shares).any(axis=0)]]
    mixed += [group.node[at_node[:, group.node].any(axis=0)] for name, group in units.items() if name != "load"]
    tables["bus"].warn(np.isin(topology.bus_node, np.concatenate(mixed)), MIXED_ZIP)

"""The emergency (N-1) limits, which hold while an element is out."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.reading.elements.firmness import dependable_limits
from pp_linopf.reading.tables import Overlay, Tables, overlaid

EMERGENCY = "emergency_limits"
"""Among a result's options, this says that it is to be checked against those limits."""

_LOADING = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
_COLUMNS = {
    **{(name, "max_loading_percent"): _LOADING for name in ("line", "trafo", "trafo3w")},
    ("bus", "min_vm_pu"): ("min_vm_nminus1_pu",),
    ("bus", "max_vm_pu"): ("max_vm_nminus1_pu",),
}


def emergency_limits(net: pandapowerNet, profiles: Overlay) -> Overlay:
    """The N-1 limits in pandapower's contingency columns, and the units' firm power. Other rows keep their limits."""
    tables = Tables(net, profiles)
    limits = dict(dependable_limits(tables))
    for (name, column), spellings in _COLUMNS.items():
        table = tables[name]
        if given := [table.numbers(spelling) for spelling in spellings if spelling in table]:
            table.refuse(np.abs(given[0] - given[-1]) > 0, f"{' and '.join(spellings)} differ: keep one")
            limits[name, column] = np.fmax(given[0], given[-1])[None]
    tables.raise_errors()
    return overlaid(profiles, limits)

"""A catalogue to try `run_reinforcement` with."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.elements.standard_types import line_type_fits, standard_type, trafo_type_fits
from pp_linopf.reading.tables import Tables

_DENA = "illustration: rural price of the dena distribution grid study (2012), as eDisGo has it"
_ASSUMED = "illustration: assumed, with no source"

_CABLES = (
    ("NAYY 4x150 SE", 9e3, 51e3, (1, 2, 3)),
    ("NA2XS2Y 1x185 RM/25 6/10 kV", 20e3, 60e3, (1, 2)),
    ("NA2XS2Y 1x185 RM/25 12/20 kV", 20e3, 60e3, (1, 2)),
)
"""Each with the price of a km of cable and of its trench, and how many may share that. The first that fits is taken."""

_TRANSFORMERS = (
    ("0.63 MVA 20/0.4 kV", 10e3, 25e3),
    ("0.63 MVA 10/0.4 kV", 10e3, 25e3),
    ("40 MVA 110/20 kV", 1e6, 1.1e6),
    ("40 MVA 110/10 kV", 1e6, 1.1e6),
)
"""Each with its price, and with that under an on-load tap changer and its controller."""

_BANK_MVAR, _BANK_EUR = 0.6, 40e3


def example_catalogue(net: pandapowerNet) -> pd.DataFrame:
    """Make a catalogue of standard types for a net's voltage levels, with prices that are only an illustration.

    Cables and transformers have the rural prices of the dena distribution grid study of 2012, as eDisGo uses them.
    Today's are far higher. Tap changers and capacitors have assumed prices. The column `note` says which is which.
    Put in your own before you rely on a plan.

    Parameters
    ----------
    net : pandapowerNet
        It is not changed.

    Returns
    -------
    DataFrame
        For `run_reinforcement`: replaced and parallel cables and transformers, feeder splits, new lines, tap changers,
        and at medium voltage a capacitor bank.

    Raises
    ------
    InvalidInput
        If no standard type suits the net.

    Warns
    -----
    LinopfWarning
        Of lines and transformers for whose voltage it has no type, such as above 20 kV.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> lo.example_catalogue(lo.networks.case33bw()).measure.unique().tolist()
    ['replace_line', 'parallel_line', 'split_feeder', 'new_line', 'capacitor']
    """
    tables, rows, lacking = Tables(net), list[tuple[Any, ...]](), []
    kv = tables["bus"].numbers("vn_kv", must="positive")
    levels = np.unique(kv[tables["line"].rows_of("from_bus", "bus")])
    sides = np.unique(
        np.column_stack([kv[tables["trafo"].rows_of(own, "bus")] for own in ("hv_bus", "lv_bus")]), axis=0
    )
    tables.raise_errors()
    for level in levels.tolist():
        fitting = [own for own in _CABLES if line_type_fits(own[0], _rated(own[0], "line"), np.array(level))]
        lacking += [f"lines of {level:g} kV"] * (not fitting)
        for name, cable, trench, counts in fitting[:1]:
            upgrades = [(measure, count) for measure in ("replace_line", "parallel_line") for count in counts]
            for measure, count in (*upgrades, ("split_feeder", 1), ("new_line", 1)):
                rows.append((measure, name, count, 0.0, trench + count * cable, level, np.nan, _DENA))
            rows += [("capacitor", None, 1, _BANK_EUR, 0.0, level, _BANK_MVAR, _ASSUMED)] * (level > 1)
    for hv_kv, lv_kv in sides.tolist():
        types = [
            own for own in _TRANSFORMERS if trafo_type_fits(_rated(own[0], "trafo"), np.array(hv_kv), np.array(lv_kv))
        ]
        lacking += [f"transformers of {hv_kv:g}/{lv_kv:g} kV"] * (not types)
        for name, price, regulated in types[:1]:
            upgrades = [(measure, count) for measure in ("replace_trafo", "parallel_trafo") for count in (1, 2)]
            rows += [(measure, name, count, count * price, 0.0, lv_kv, np.nan, _DENA) for measure, count in upgrades]
            rows.append(("tap_changer", name, 1, regulated, 0.0, lv_kv, np.nan, _ASSUMED))
    if not rows:
        raise InvalidInput(
            f"there is no example for {listed(lacking) or 'a net without lines and transformers'}: write your own "
            "catalogue"
        )
    if lacking:
        warn(f"the example has nothing for {listed(lacking)}. Add rows of your own for those")
    columns = ["measure", "std_type", "count", "cost_eur", "cost_eur_per_km", "vn_kv", "q_mvar", "note"]
    return pd.DataFrame(rows, columns=columns).drop_duplicates(ignore_index=True)


def _rated(name: str, element: str) -> Any:
    """As pandapower's own library has the type. A net's copy may lack its voltage."""
    return standard_type({}, element, name)

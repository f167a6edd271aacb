"""Profiles for thousands of elements from a few shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.names import as_text
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.reading.timeseries.named_shapes import SUFFIXES, NamedShapes
from pp_linopf.reading.timeseries.power_factor import POWER_COLUMNS
from pp_linopf.reading.timeseries.shapes import ShapedProfile

_POWERS = POWER_COLUMNS | {"gen": (("p_mw",),), "motor": (("pn_mech_mw",),)}
"""The columns that a shape multiplies. Gens and motors have none for Q."""


def profiles_from_shapes(
    net: pandapowerNet, shapes: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None
) -> dict[tuple[str, str], Any]:
    """Give each element the shape that its column `profile` names, without a copy for each element.

    A shape multiplies the element's active and reactive power, as its table has them now. A year for 8,000 elements
    then takes 30 MB and not 4 GB, and a study with `keep` expands only the steps that it is solving.

    Parameters
    ----------
    net : pandapowerNet
        Its loads, sgens, gens, storage units, motors, wards and asymmetric units may have a column `profile`. An
        element with an empty cell there keeps its power. The net is not changed.
    shapes : DataFrame, dict of DataFrames or None, default None
        A row for each time step, and a column of factors for each shape. For a load's "H0", the columns "H0_pload"
        and "H0_qload" give P and Q shapes of their own. None takes SimBench's `net.profiles`, whose steps are numbered
        quarter hours.

    Returns
    -------
    dict
        `profiles` for any study, to which you may add others. Each entry stands for a DataFrame: `iloc` and `loc`
        choose steps, `set_axis` gives them other labels, a number multiplies it, and `to_frame()` expands it.

    Raises
    ------
    InvalidInput
        If an element names a shape that is missing, a shape that is used has a gap, or no element names any.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.load["profile"] = "household"
    >>> profiles = lo.profiles_from_shapes(net, pd.DataFrame({"household": [0.5, 1.0, 1.3]}))
    >>> profiles["load", "p_mw"]
    <profile of 32 elements over 3 steps, from 1 shapes>
    >>> lo.run_pf_series(net, profiles, step_h=1.0, keep=[]).extremes.min_vm_pu.min().round(3).item()
    0.884
    """
    tables = Tables(net)
    named = NamedShapes(net, shapes)
    profiles = {}
    for name, powers in _POWERS.items():
        table = tables[name]
        if not len(rows := np.flatnonzero(_names_a_shape(table))):
            continue
        for pair in powers:
            for column, suffix in zip(pair, SUFFIXES, strict=False):
                factor = table.numbers(column, must="finite", where=_names_a_shape(table))[rows]
                if named.is_given and column == "p_mw":
                    table.warn(
                        _names_a_shape(table) & (table.numbers(column) == 0),
                        f"{column} is 0 in the table, so its shape gives no power. For a shape in MW, set it to 1",
                    )
                if factor.any() or suffix == SUFFIXES[0] or name == "load":
                    profiles[name, column] = _profile(table, rows, factor, suffix, named)
    for name in ("ext_grid", "shunt", "dcline"):
        tables[name].warn(_names_a_shape(tables[name]), "its profile is ignored, since no shape can set its power")
    tables.raise_errors()
    if not profiles:
        raise InvalidInput("no element names a shape: give loads and sgens a column 'profile' with the shapes' names")
    tables.issue_warnings()
    return profiles


def _names_a_shape(table: Table) -> Array:
    return np.asarray(table.words("profile") != "")


def _profile(table: Table, rows: Array, factor: Array, suffix: str, named: NamedShapes) -> ShapedProfile:
    """Whatever is wrong goes to the table's errors."""
    shape_of, names = pd.factorize(np.array([as_text(name) for name in table.words("profile")[rows]], object))
    shapes = np.ones((len(named.steps), len(names)))
    for number, name in enumerate(names):
        try:
            shapes[:, number] = named.values(table.name, name, suffix)
        except InvalidInput as error:
            # An element that is out of service still needs its shape, since a profile may bring it in.
            table.tables.errors.append(f"{table.name} {listed(table.labels[rows[shape_of == number]])}: {error}")
    return ShapedProfile(named.steps, table.index[rows], shapes, shape_of, factor)

"""Completing profiles before a study. The net and the given profiles are left alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import collecting_warnings
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.power_factor import has_q_controller, with_p_profile_alone
from pp_linopf.reading.timeseries.profiles import read_compact_horizon
from pp_linopf.reading.timeseries.shapes import ShapedProfile


def keep_cos_phi(
    net: pandapowerNet, profiles: Mapping[tuple[str, str], pd.DataFrame]
) -> dict[tuple[str, str], pd.DataFrame]:
    """Add profiles of Q that follow those of P, at the power factor that each element has in its table.

    Without a profile of its own, Q stays at the table's value, which is mostly that of the peak. Elements that have a
    Q profile keep it, and those whose Q a controller sets get none.

    Parameters
    ----------
    net : pandapowerNet
        Its `q_mvar` and `p_mw` give the ratio, for loads, sgens and storage, and likewise for asymmetric elements and
        wards. It is not changed.
    profiles : dict of DataFrame
        By `(table, column)`, as every study takes them. They are not changed.

    Returns
    -------
    dict of DataFrame
        The given profiles and those of Q. A frame of Q that gains columns has the elements' labels as its headers.

    Raises
    ------
    InvalidInput
        If the net or a profile is wrong.

    Warns
    -----
    LinopfWarning
        If an element has a Q but no P in its table, and so no power factor. Its Q then stays as it is.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.load.loc[0, ["p_mw", "q_mvar"]].astype(float).tolist()
    [0.1, 0.06]
    >>> profiles = lo.keep_cos_phi(net, {("load", "p_mw"): pd.DataFrame({0: [0.1, 0.025]})})
    >>> profiles["load", "q_mvar"][0].round(3).tolist()
    [0.06, 0.015]
    """
    with collecting_warnings():  # The study that takes these profiles gives them.
        horizon = read_compact_horizon(net, profiles)
    tables, completed = Tables(net, horizon.overlay_at(0)), dict(profiles)
    for table, p_column, q_column, rows in with_p_profile_alone(tables):
        rows = rows & ~has_q_controller(table)
        p, q = table.numbers(p_column, 0.0, "finite", rows), table.numbers(q_column, 0.0, "finite", rows)
        table.warn(
            rows & (p == 0) & (q != 0),
            f"{p_column} is 0 in the table, so it has no power factor to keep, and {q_column} stays as it is",
        )
        rows = rows & ((p != 0) | (q == 0))
        if not q[rows].any():
            continue
        of_p, tan_phi = horizon.compact[table.name, p_column], np.divide(q, p, out=np.zeros_like(q), where=p != 0)
        parts = [_as_shapes(of_p, rows, tan_phi)]
        if (of_q := horizon.compact.get((table.name, q_column))) is not None:
            parts.append(_as_shapes(of_q, table.is_profiled(q_column), np.ones(table.size)))
        profile = _joined(parts, horizon.steps, table.index)
        completed[table.name, q_column] = profile.to_frame() if of_p.shape_of is None else profile
    tables.raise_errors()
    tables.issue_warnings()
    return completed


def _as_shapes(profile: CompactProfile, marked: Array, factor: Array) -> tuple[Array, Array, Array, Array]:
    """The shapes of a profile; and the `marked` rows, each with its shape and its own factor times `factor`."""
    items = np.flatnonzero(marked[profile.rows])
    rows, shape_of = profile.rows[items], items if profile.shape_of is None else profile.shape_of[items]
    return profile.shapes, rows, shape_of, factor[rows] * (1.0 if profile.factor is None else profile.factor[items])


def _joined(parts: list[tuple[Array, Array, Array, Array]], steps: pd.Index, labels: pd.Index) -> ShapedProfile:
    shapes, rows, shape_of, factor = zip(*parts, strict=True)
    firsts = np.cumsum([0, *(own.shape[1] for own in shapes[:-1])])
    order = np.argsort(np.concatenate(rows))
    numbered = np.concatenate([own + first for own, first in zip(shape_of, firsts, strict=True)])
    all_shapes = shapes[0] if len(parts) == 1 else np.hstack(shapes)
    return ShapedProfile(
        steps, labels[np.concatenate(rows)[order]], all_shapes, numbered[order], np.concatenate(factor)[order]
    )

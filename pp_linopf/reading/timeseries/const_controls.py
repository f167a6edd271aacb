"""The time series in a net's `ConstControl`s, as profiles."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.controllers.listing import pandapower_class
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.reading.timeseries.profiles import VARYING


def profiles_from_controllers(net: pandapowerNet) -> dict[tuple[str, str], pd.DataFrame]:
    """Take the profiles from a net that is set up for `run_timeseries`.

    That is the data of each `ConstControl`, and the `p_profile` of each `DERController`. Controllers that are out of
    service or have no data source count for nothing. Where two write to one element, the later one by `level` and
    `order` holds, as in `run_timeseries`.

    Parameters
    ----------
    net : pandapowerNet
        It is not changed.

    Returns
    -------
    dict
        A DataFrame for each (table, column), with a row for each step and a column for each element. The values
        include `scale_factor`.

    Raises
    ------
    InvalidInput
        If a controller's data is not a `DFData`, lacks its profile, or has other steps than the rest.

    Examples
    --------
    >>> import pandas as pd
    >>> from pandapower.control import ConstControl
    >>> from pandapower.timeseries import DFData
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = ConstControl(net, "load", "p_mw", 3, "farm", DFData(pd.DataFrame({"farm": [0.1, 0.3]})))
    >>> lo.profiles_from_controllers(net)["load", "p_mw"][3].tolist()
    [0.1, 0.3]
    """
    frames: dict[tuple[str, str], list[pd.DataFrame]] = {}
    steps = None
    for label, controller in _with_data(Tables(net)).items():
        frame = _frame_of(controller, f"controller {label}")
        steps = frame.index if steps is None else steps
        if not frame.index.equals(steps):
            raise InvalidInput(f"controller {label}: its data has other steps than that of the controllers before it")
        frames.setdefault((controller.element, controller.variable), []).append(frame)
    joined = {key: pd.concat(parts, axis=1) for key, parts in frames.items()}
    return {key: frame.loc[:, ~frame.columns.duplicated(keep="last")] for key, frame in joined.items()}


def without_const_controls(net: pandapowerNet) -> pandapowerNet:
    """A view of the net, with the same tables, for a study that follows those controllers as its profiles."""
    view = copy.copy(net)
    view["controller"] = net["controller"].drop(list(_in_order(Tables(net), ("ConstControl",))))
    return view


def warn_of_unused_data(tables: Tables) -> None:
    """For a study over time that follows the controllers: their data counts only as far as it is in `profiles`."""
    unused = []
    for label, controller in _with_data(tables).items():
        profile = tables.overlay.get((controller.element, controller.variable))
        rows = tables[controller.element].positions(np.atleast_1d(controller.element_index))
        if profile is None or np.isnan(profile[0, rows]).any():
            unused.append(label)
    if unused:
        tables.warnings.append(
            f"controller {listed(unused)}: its data_source is not among the profiles, and so is not used. Add "
            "profiles_from_controllers(net) to them, or take the data away to silence this"
        )


def warn_of_data_at_one_step(net: pandapowerNet, overlay: Overlay) -> None:
    """For a study of a single step that follows the controllers. Over more steps, the reading of the net warns."""
    warn_of_unused_data(tables := Tables(net, overlay))
    tables.issue_warnings()


def _with_data(tables: Tables) -> dict[Any, Any]:
    """A DERController writes after the plain ones, whatever its level: it only acts once they are done."""
    ders = _in_order(tables, ("DERController",))
    every = _in_order(tables, ("ConstControl",)) | {
        label: der for label, der in ders.items() if der.p_profile is not None
    }
    return {label: controller for label, controller in every.items() if controller.data_source is not None}


def _in_order(tables: Tables, kinds: tuple[str, ...]) -> dict[Any, Any]:
    """In the order in which they write."""
    table = tables["controller"]
    rows = [row for row in np.flatnonzero(table.live) if pandapower_class(table.raw("object")[row]) in kinds]
    rows.sort(key=lambda row: [np.max(table.raw(column)[row]) for column in ("level", "order")])
    return {table.labels[row]: table.raw("object")[row] for row in rows}


def _frame_of(controller: Any, what: str) -> pd.DataFrame:
    from pandapower.timeseries import DFData

    source, is_der = controller.data_source, pandapower_class(controller) == "DERController"
    if not is_der and controller.variable not in VARYING.get(controller.element, ()):
        raise InvalidInput(
            f"{what}: it sets {controller.element}.{controller.variable}, which cannot vary in time here. Take it out "
            "of service"
        )
    if type(source) is not DFData:
        raise InvalidInput(f"{what}: its data_source is a {type(source).__name__}, and only DFData can be read")
    elements, names = (
        list(given) if pd.api.types.is_list_like(given) else [given]
        for given in (controller.element_index, controller.p_profile if is_der else controller.profile_name)
    )
    if missing := [name for name in names if name not in source.df.columns]:
        raise InvalidInput(f"{what}: its data has no column {listed(map(repr, missing))}: correct its profile_name")
    frame = source.df[names * len(elements) if len(names) == 1 else names]
    if frame.shape[1] != len(elements):
        raise InvalidInput(f"{what}: it has {len(elements)} elements, but {frame.shape[1]} profiles")
    frame = frame.set_axis(elements, axis=1)
    if not all(dtype.kind in "fiu" for dtype in frame.dtypes):  # DFData scales numbers only.
        return frame
    if not is_der:
        return frame * controller.scale_factor
    per_unit = 1.0 if controller.ts_absolute else np.asarray(controller.sn_mva)
    return frame * (controller.profile_scale * controller.pq_simultaneity_factor * per_unit)

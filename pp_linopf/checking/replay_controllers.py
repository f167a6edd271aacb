"""pandapower's own control loop on a private copy of a net, with copies of the controllers that a study followed."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.checking.replay import Point, quietly, replay_roughly
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.controllers.inverters import refuse_lost_parts
from pp_linopf.reading.controllers.listing import CHARACTERISTICS, DROOPS, TAP_CONTROLS, pandapower_class
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.setpoints import apply_outputs

_MOST_ROUNDS = 200
_STEPPING = ("DiscreteTapControl", "DiscreteShuntController")

_FINE = 1e-7
"""The tolerance for the check. A controller's own, often 1e-3, would hide an error of that size or look like one."""

_BY_ELEMENT = (
    "element_index", "bus", "p_mw", "q_mvar", "sn_mva", "saturate_sn_mva", "max_p_error", "max_q_error", "tol",
    "vm_lower_pu", "vm_upper_pu", "vm_set_pu", "_vm_set_pu", "vm_delta_pu", "input_element_index",
    "output_element_index",
)  # fmt: skip
"""The attributes in which a controller of several elements may have a value for each."""


def run_to_convergence(twin: pandapowerNet, record: ControlRecord, row: int, point: Point) -> bool:
    """Run the controllers from where the study started them, and leave their outputs in the tables.

    Each level runs as given, then again with discrete positions fixed and tight tolerances. Say if all converged.
    """
    from pandapower.control import run_control

    table = _copies(twin, record, row)
    apply_outputs(twin, record, record.before[row])
    levels = table["level"].map(lambda level: np.ravel(level).tolist())
    steps = table["object"].map(lambda controller: pandapower_class(controller) in _STEPPING)

    def run(net: pandapowerNet, **_: Any) -> None:
        if not replay_roughly(net, point):
            raise pp.LoadflowNotConverged

    try:
        with quietly():
            for level in sorted({level for own in levels for level in own}):
                mine = levels.map(lambda own, level=level: level in own)
                twin["controller"] = table.assign(in_service=mine, level=0)
                run_control(twin, max_iter=_MOST_ROUNDS, run=run)
                _refine(twin, table.assign(in_service=mine & ~steps, level=0), run)
    except (ControllerNotConverged, pp.LoadflowNotConverged):
        return False
    except Exception as error:  # A controller raises whatever its data happens to cause.
        warn(f"runpp cannot check this result: its controllers raise {type(error).__name__}: {error}")
        return False
    return True


def _refine(twin: pandapowerNet, table: pd.DataFrame, run: Any) -> None:
    """Run the controllers again with tight tolerances. If that does not converge, the first result stands."""
    from pandapower.control import run_control

    if not table["in_service"].any():
        return
    finer = copy.copy(twin)
    finer.update(
        {name: twin[name].copy() for name in ("sgen", "load", "storage", "gen", "ext_grid", "trafo", "trafo3w")}
    )
    finer["controller"] = table.assign(object=[copy.deepcopy(controller) for controller in table["object"]])
    for controller in finer["controller"]["object"]:
        own = vars(controller)
        own.update(
            {name: np.minimum(own[name], _FINE) for name in ("tol", "max_p_error", "max_q_error") if name in own}
        )
        own.update({"converged": False} if "converged" in own else {})
    try:
        run_control(finer, max_iter=_MOST_ROUNDS, run=run)
    except (ControllerNotConverged, pp.LoadflowNotConverged):
        return
    twin.update({name: frame for name, frame in finer.items() if name != "controller"})


def _copies(twin: pandapowerNet, record: ControlRecord, row: int) -> pd.DataFrame:
    """The followed controllers, cut down to their followed elements, and with nothing left of earlier runs."""
    table, elements = twin["controller"], dict[Any, list[Any]]()
    for label, _, _, element in record.cells:
        elements.setdefault(label, []).append(element)
    if missing := [label for label in elements if label not in table.index]:
        raise InvalidInput(f"the result followed controller {listed(missing)}, which is gone: run the study again")
    droops = [
        label
        for label, controller in table["object"][table["in_service"].astype(bool)].items()
        if pandapower_class(controller) in DROOPS and controller.controller_idx in elements
    ]
    originals = table.loc[table.index.isin([*elements, *droops])]
    for label, controller in originals["object"].items():
        refuse_lost_parts(f"controller {label} ({type(controller).__name__})", controller)
    copies = {label: _fresh(controller) for label, controller in originals["object"].items()}
    for label in sorted(elements, key=lambda label: pandapower_class(copies[label]) in TAP_CONTROLS):
        _keep_only(copies, label, elements[label])
    for (label, name, column, element), value in zip(record.cells, record.before[row], strict=True):
        _start(twin, copies, copies[label], (name, column, element), value)
    for controller in copies.values():
        if pandapower_class(controller) == "DiscreteShuntController":
            start = dict(zip((cell[1:] for cell in record.cells), record.before[row], strict=True))
            controller.step = np.nan_to_num(start["shunt", "step", controller.shunt_index])
    twin["characteristic"] = _own_curves(twin.get("characteristic"))
    return originals.assign(object=list(copies.values()), initial_run=True, recycle=False)


def _own_curves(table: pd.DataFrame | None) -> pd.DataFrame | None:
    """Copy the characteristics: a spline caches its fit when it is called, which would change the user's object."""
    return (
        table if table is None or "object" not in table else table.assign(object=copy.deepcopy(list(table["object"])))
    )


def _fresh(original: Any) -> Any:
    stale = ("data_source", "p_series_mw", "q_series_mvar", "target_p_mw", "target_q_mvar")
    controller = object.__new__(type(original))
    vars(controller).update(copy.deepcopy({name: value for name, value in vars(original).items() if name not in stale}))
    idle = {"converged": False, "data_source": None}
    vars(controller).update({name: value for name, value in idle.items() if name in vars(original)})
    if pandapower_class(controller) == "DiscreteTapControl" and controller.vm_set_pu is None:
        # A characteristic that moves the band first reads this set point. Bypass the setter, which would move the band.
        vars(controller)["_vm_set_pu"] = (np.asarray(controller.vm_lower_pu) + controller.vm_upper_pu) / 2
    return controller


def _elements_of(copies: dict[Any, Any], controller: Any) -> Array:
    if pandapower_class(controller) not in CHARACTERISTICS:
        return np.atleast_1d(controller.element_index)
    if controller.output_element == "controller":
        return _elements_of(copies, copies[np.ravel(controller.output_element_index)[0]])
    return np.atleast_1d(controller.output_element_index)


def _keep_only(copies: dict[Any, Any], label: Any, followed: list[Any]) -> None:
    """Keep only the `followed` elements. A set point controller goes first: it reads them from its tap controller."""
    controller = copies[label]
    if pandapower_class(controller) not in (*TAP_CONTROLS, *CHARACTERISTICS, "DERController"):
        return
    kept = np.isin(_elements_of(copies, controller), followed)
    if kept.all():
        return
    parts = [(vars(controller), _BY_ELEMENT), (vars(getattr(controller, "q_model", None) or controller), ("q_pu",))]
    for own, names in parts:
        for name in (name for name in names if np.shape(own.get(name)) == kept.shape):
            values = own[name]
            own[name] = values[kept] if isinstance(values, pd.Series | np.ndarray) else np.array(values)[kept].tolist()


def _start(twin: pandapowerNet, copies: dict[Any, Any], writer: Any, cell: tuple[str, str, Any], value: float) -> None:
    """Restore the state that a controller keeps from the step before: a DER's P, or a tap controller's set point."""
    name, column, element = cell
    if np.isnan(value):
        return
    if pandapower_class(writer) == "DERController" and column == "p_mw":
        writer.p_series_mw = twin[name].loc[writer.element_index, "p_mw"].copy()
    elif column not in twin[name]:
        tap = copies[np.ravel(writer.output_element_index)[0]]
        vars(tap)[column] = np.where(np.asarray(tap.element_index) == element, value, vars(tap)[column])[()]

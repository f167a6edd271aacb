"""`DERController`, with its Q models and its P-Q-V areas."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.controllers.inverters import Area, Inverters, QModel
from pp_linopf.grid.controllers.laws import BrokenLine, Law
from pp_linopf.reading.controllers.listing import Entry, pandapower_class
from pp_linopf.reading.controllers.outputs import OutputList

_JUMP = 1e-12
"""A jump in a piecewise linear curve is modelled as a ramp of this width."""

_Sides = tuple[BrokenLine, BrokenLine]


def broken_line(x: Any, y: Any) -> BrokenLine:
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape or not len(x) or not np.isfinite([x, y]).all() or (np.diff(x) < 0).any():
        raise ValueError("a curve needs as many finite values as points, and those in rising order")
    return BrokenLine(tuple(x.tolist()), tuple(y.tolist()))


def _own(part: Any, expected: str) -> Any:
    if pandapower_class(part) != expected:
        raise ValueError(f"its curve is a {type(part).__name__}, and only pandapower's {expected} is known")
    return part


def read_q_model(model: Any) -> tuple[QModel, Any]:
    """The Q model, and its factor for each unit or for all. Raises `ValueError` unless it is one of pandapower's."""
    kind = pandapower_class(model)
    if model is None:
        return QModel("given"), 0.0
    if kind in ("QModelConstQ", "QModelCosphiSn"):  # The second one's cosphi is a Q, whatever its name.
        return QModel("fixed"), model.q_pu if kind == "QModelConstQ" else model.cosphi
    if kind in ("QModelCosphiP", "QModelCosphiPQ"):  # The first takes sin phi for tan phi.
        return QModel("of_p"), model.q_setpoint_pu / (abs(model.cosphi) if kind == "QModelCosphiPQ" else 1.0)
    if kind == "QModelQVCurve":
        curve = _own(model.qv_curve, "QVCurve")
        return QModel("q_of_v", broken_line(curve.vm_points_pu, curve.q_points_pu)), 0.0
    if kind == "QModelCosphiVCurve":
        curve = _own(model.cosphi_v_curve, "CosphiVCurve")
        return QModel("cos_phi_of_v", broken_line(curve.vm_points_pu, curve.cosphi_pos)), 0.0
    if kind == "QModelCosphiPCurve":
        curve = _own(model.cosphi_p_curve, "CosphiPCurve")
        return QModel("cos_phi_of_p", broken_line(curve.p_points_pu, curve.cosphi_pos)), 0.0
    raise ValueError(f"{type(model).__name__} is none of pandapower's Q models, so its law is not known")


def _polygon(x: Any, q: Any) -> _Sides:
    """The lower and upper Q limit of a polygon as curves over x. Outside its range of x, pandapower allows no Q."""
    x, q = np.asarray(x, float), np.asarray(q, float)
    at = (np.unique(x)[:, None] + [-_JUMP, 0.0, _JUMP]).ravel()[:, None]
    run, rise = np.roll(x, -1) - x, np.roll(q, -1) - q
    along = np.divide(at - x, run, out=np.where(at == x, 0.0, np.nan), where=run != 0)
    crossed = (along >= 0) & (along <= 1)
    if (crossed[2::3].sum(axis=1) > 2).any():
        raise ValueError("the polygon has two separate ranges of Q at some point")
    height, inside = q + np.nan_to_num(along) * rise, crossed.any(axis=1)
    least, most = height.min(axis=1, where=crossed, initial=1.0), height.max(axis=1, where=crossed, initial=-1.0)
    return broken_line(at[:, 0], np.maximum(least, -1.0) * inside), broken_line(
        at[:, 0], np.minimum(most, 1.0) * inside
    )


def _pq_4120(area: Any) -> _Sides:
    first, full = area.p_points_pu
    at = [first - _JUMP, first, full]
    return broken_line(at, [-0.05, -0.1, area.min_q_pu]), broken_line(
        at, [area.q_max_under_p_point, 0.1, area.max_q_pu]
    )


def _qv_4120(area: Any) -> _Sides:
    falling = [area.max_q_pu, area.min_q_pu]
    return (
        broken_line([area.min_vm_pu, area.min_vm_pu + area.delta_vm_pu], falling),
        broken_line([area.max_vm_pu - area.delta_vm_pu, area.max_vm_pu], falling),
    )


def _qv_4130(area: Any) -> _Sides:
    return broken_line(area.min_vm_points_pu, area.min_q_points_pu), broken_line(
        area.max_vm_points_pu, area.max_q_points_pu
    )


_OVER_P: dict[str, Callable[[Any], _Sides]] = {
    "PQAreaSTATCOM": lambda area: (broken_line([0.0], [area.min_q_pu]), broken_line([0.0], [area.max_q_pu])),
    **dict.fromkeys(("PQArea4120", "PQArea4130"), _pq_4120),
    **dict.fromkeys(
        ("PQAreaPOLYGON", "PQArea4110", "PQArea4105"), lambda area: _polygon(area.p_points_pu, area.q_points_pu)
    ),
}
_OVER_V: dict[str, Callable[[Any], _Sides]] = {
    "QVArea4120": _qv_4120,
    "QVArea4130": _qv_4130,
    **dict.fromkeys(
        ("QVAreaPOLYGON", "QVArea4110", "QVArea4105"), lambda area: _polygon(area.vm_points_pu, area.q_points_pu)
    ),
}


def read_area(area: Any) -> Area:
    kind = pandapower_class(area)
    if area is None:
        return Area()
    if kind in _OVER_P:
        return Area(over_p=_OVER_P[kind](area))
    if kind in _OVER_V:
        return Area(over_v=_OVER_V[kind](area))
    if kind.startswith("PQVArea"):
        return Area(read_area(area.pq_area).over_p, read_area(area.qv_area).over_v)
    raise ValueError(f"{type(area).__name__} is none of pandapower's areas, so its shape is not known")


def refuse_lost_parts(name: str, controller: Any) -> None:
    """pandapower's files keep only the names of a Q model and of an area, so that `runpp` fails on them too."""
    for attribute in ("q_model", "pqv_area"):
        if isinstance(text := vars(controller).get(attribute), str):
            raise InvalidInput(
                f"{name}: its {attribute} is only the text {text!r}, which is all that to_json keeps of one. Set the "
                f"controller's {attribute} again after loading, or save the net with to_pickle"
            )


def _part(entry: Entry, attribute: str, read: Callable[[Any], Any]) -> Any:
    refuse_lost_parts(entry.name, entry.controller)
    try:
        return read(entry.get(attribute))
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise error if isinstance(error, InvalidInput) else entry.refusal(f"{attribute}: {error}") from None


def read_der_control(entry: Entry, outputs: OutputList) -> list[Law]:
    name = entry.get("element")
    if name not in ("sgen", "storage", "load"):
        raise entry.refusal(f"it controls a {name}, and only sgen, storage and load can be followed")
    rows = entry.rows(name, "element_index")
    nodes = outputs.topology.bus_node[entry.rows("bus", "bus")]
    on, count = outputs.are_followed(entry, name, rows) & (nodes >= 0), len(rows)
    if not on.any():
        return []
    sn_mva = entry.numbers("sn_mva", count, may_be_nan=True)[on]
    if not (sn_mva > 0).all():
        raise entry.refusal(f"its {name} had no sn_mva when it was made: set that, and make the controller again")
    if not (damping := entry.number("damping_coef")) > 0:
        raise entry.refusal("damping_coef must be positive")
    (q_model, factor), area = _part(entry, "q_model", read_q_model), _part(entry, "pqv_area", read_area)
    factor = replace(entry, controller=_Attributes(q_model=factor)).numbers("q_model", count)[on]
    rating = entry.numbers("saturate_sn_mva", count, may_be_nan=True)[on] / sn_mva
    rows, profile = rows[on], entry.tables.overlay.get((name, "p_mw"))
    has_series = (
        entry.get("p_profile", None) is not None and profile is not None and not np.isnan(profile[0, rows]).any()
    )
    p_slots = outputs.add(entry, name, "p_mw", rows, sn_mva, resets=True)
    for slot in p_slots if has_series else ():
        outputs.resets[slot] = False  # The controller itself takes P from the last step's value to the new one.
    q_slots = outputs.add(entry, name, "q_mvar", rows, sn_mva)
    tolerance = np.array([entry.numbers(f"max_{power}_error", count)[on] for power in "pq"])
    may_be_cut = outputs.may_be_cut(name, rows)
    return [
        Inverters(
            **entry.timing,
            slots=np.append(p_slots[alike], q_slots[alike]),
            nodes=nodes[on][alike],
            sn_mva=sn_mva[alike],
            q_model=q_model,
            factor=factor[alike],
            area=area,
            rating=np.where(np.isnan(rating), np.inf, rating)[alike],
            q_has_priority=bool(entry.get("q_prio")),
            # Under curtailment the controller is given the permitted P, just as it would be by a profile.
            has_series=has_series or bool(may_be_cut.any()),
            damping=damping,
            tolerance=tolerance[:, alike],
            may_be_cut=bool(may_be_cut[alike][0]),
        )
        for alike in (~may_be_cut, may_be_cut)
        if alike.any()
    ]


class _Attributes:
    """Lets a value of a controller's Q model be checked like one of the controller's own."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)


def with_like_inverters_joined(laws: list[Law]) -> list[Law]:
    """A net may have a controller for each of its thousand units. Those with the same settings become one law."""
    alike: dict[Any, list[Inverters]] = {}
    for law in laws:
        if isinstance(law, Inverters):
            key = law.levels, law.q_model, law.area, law.saturates, law.q_has_priority, law.has_series, law.damping
            alike.setdefault((*key, law.may_be_cut), []).append(law)
    return [*(law for law in laws if not isinstance(law, Inverters)), *map(_joined, alike.values())]


def _joined(laws: list[Inverters]) -> Inverters:
    names = ("nodes", "sn_mva", "factor", "rating", "tolerance")
    arrays: dict[str, Any] = {name: np.concatenate([getattr(law, name) for law in laws], axis=-1) for name in names}
    slots: Array = np.hstack([law.slots.reshape(2, -1) for law in laws])
    return replace(laws[0], slots=slots.ravel(), **arrays)

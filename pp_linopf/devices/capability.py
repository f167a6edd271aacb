"""Limits that tie a unit's Q to its P: apparent power, power factor and capability curves."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.units import Dispatch
from pp_linopf.grid.elements import Curve, Units
from pp_linopf.models.circle import Polygon, squared_curvature, squared_modulus
from pp_linopf.program.expr import Expr

_SIDES = 32
_FIRMNESS = 1e-3
"""Scales `violation_unit`: an infeasible case should relax the grid's limits before the equipment's own."""


def limit_capability(builder: ProgramBuilder, units: Units, power: Dispatch) -> None:
    if np.isfinite(units.s_max).any():
        _apparent_power(builder, units, power)
    if units.cos_phi_min.any():
        _power_factor(builder, units, power)
    for curve in units.curves:
        _curve(builder, units, power, curve)


def _apparent_power(builder: ProgramBuilder, units: Units, power: Dispatch) -> None:
    """P^2 + Q^2 <= S^2. Linear models get the inscribed polygon; exact ones the circle, within an octagon."""
    on = np.isfinite(units.s_max)
    p, q, most, size = power.p[:, on], power.q[:, on], units.s_max[on], power.size[on]
    violation_unit = _FIRMNESS * size
    shape = Polygon(8, inscribed=False) if builder.exact else Polygon(_SIDES)
    sides = ((p + q * 1j)[..., None] * shape.sides[: len(shape.sides) // 2]).real
    builder.program.constrain(
        "apparent_power", sides, -most[:, None], most[:, None], violation_unit=violation_unit[:, None]
    )
    if builder.exact:
        builder.program.relate(
            "apparent_circle", Expr.constant(most**2, p.shape), squared_modulus, [p, q],
            curvature=squared_curvature, least_size=np.maximum(most, size) * size, lower=-np.inf,
            violation_unit=2 * size * violation_unit,
        )  # fmt: skip

    def reached(x: Array) -> Array:
        return np.maximum(np.abs(sides.value(x)).max(axis=-1), np.hypot(p.value(x), q.value(x)))

    builder.monitor(units.element, units.labels[on], "max_s_mva", reached, most, size)


def _power_factor(builder: ProgramBuilder, units: Units, power: Dispatch) -> None:
    """|Q| <= tan(phi) |P|."""
    active = power.p * np.where(units.p_max > 0, 1.0, -1.0)
    if power.forward is not None and power.backward is not None:
        active = active.replaced(power.two_way, power.forward + power.backward)
    on = units.cos_phi_min > 0
    cos_phi, p, q = units.cos_phi_min[on], power.p[:, on], power.q[:, on]
    room = active[:, on] * np.sqrt(1 / cos_phi**2 - 1)
    for sign in (1.0, -1.0):
        builder.program.constrain(
            "power_factor", q * sign - room, -np.inf, 0.0, violation_unit=_FIRMNESS * power.size[on]
        )

    def reached(x: Array) -> Array:
        apparent = np.hypot(p.value(x), q.value(x))
        return np.where(apparent > 1e-6 * power.size[on], np.abs(p.value(x)) / np.maximum(apparent, 1e-300), 1.0)

    builder.monitor(units.element, units.labels[on], "min_cos_phi", reached, cos_phi, 1.0, is_upper=False)


def _curve(builder: ProgramBuilder, units: Units, power: Dispatch, curve: Curve) -> None:
    """Keep Q between two piecewise linear limits at the optimised P.

    Each is the sum of a part that bends inward (a convex limit, as linear rows) and a part that bends outward, whose
    tangent lies inside the true region and is renewed at each pass.
    """
    program, unit = builder.program, [curve.unit]
    p, q, size = power.p[:, unit], power.q[:, unit], power.size[unit]
    low, high = (
        (units.p_min[:, unit].min(), units.p_max[:, unit].max()) if units.controllable[unit] else (-np.inf, np.inf)
    )
    for sign, limit, name in ((1.0, curve.q_max, "q_max_mvar"), (-1.0, curve.q_min, "q_min_mvar")):
        slopes = np.concatenate(([0.0], np.diff(sign * limit) / np.diff(curve.p), [0.0]))
        bends = np.diff(slopes)
        outward = np.where((bends > 1e-12) & (curve.p > low) & (curve.p < high), bends, 0.0)

        def bulge(p: Array, outward: Array = outward) -> tuple[Array, list[Array]]:
            beyond = p[..., None] - curve.p
            return np.maximum(beyond, 0.0) @ outward, [(beyond > 0) @ outward]

        anchors = np.append(curve.p[0], curve.p)
        inner_slopes = slopes - np.append(0.0, np.cumsum(outward))
        at_anchors = np.append(sign * limit[0], sign * limit) - bulge(anchors)[0]
        reachable = (np.append(curve.p, np.inf) > low) & (np.append(-np.inf, curve.p) < high)
        reachable[np.searchsorted(curve.p, low, side="right")] = True
        rest = q * sign
        if outward.any():
            allowance = program.variables("curve_bulge", p.shape, scale=size)
            program.relate("curve_bulge", allowance, bulge, [p])
            rest = rest - allowance
        lines = rest * np.ones(np.count_nonzero(reachable)) - p * inner_slopes[reachable]
        program.constrain(
            "q_curve", lines, -np.inf, (at_anchors - inner_slopes * anchors)[reachable], violation_unit=_FIRMNESS * size
        )
        bound = lambda x, limit=limit: np.interp(p.value(x), curve.p, limit)  # noqa: E731
        builder.monitor(units.element, units.labels[unit], name, q.value, bound, size, is_upper=sign > 0)

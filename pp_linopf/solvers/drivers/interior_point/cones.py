"""Second-order cones as smooth rows, which the interior point method takes like any other limit.

Where its divisor is positive, the cone `sum(part^2) <= product * divisor` says `sum(part^2) / divisor <= product`.
The left side is convex and has no corner, so the method still finds the global optimum.
"""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program


def with_smooth_cones(program: Program) -> Program:
    """A copy, since a conic solver may still get the program. Its new rows come after all others."""
    if not program.cones or len(program.rotated_cones) < len(program.cones):
        return program
    smooth = program.copy()
    smooth.cones, smooth.rotated_cones = [], []
    for cone in program.rotated_cones:
        arguments = [cone.divisor, *cone.parts]
        smooth.relate("cone", cone.product, _squares_over_divisor, arguments, curvature=_curvature, lower=-np.inf)
    return smooth


def _squares_over_divisor(divisor: Array, *parts: Array) -> tuple[Array, list[Array]]:
    ratios = [part / divisor for part in parts]
    squares = sum((ratio * ratio for ratio in ratios[1:]), ratios[0] * ratios[0])
    return squares * divisor, [-squares, *(2 * ratio for ratio in ratios)]


def _curvature(y: Array | None, divisor: Array, *parts: Array) -> list[tuple[Array, list[Any]]]:
    """The exact Hessian is a sum of squares, one for each part."""
    if y is None:
        return []
    weight = np.maximum(y, 0.0) / divisor
    return [
        (weight, [-part / divisor, *(1.0 if other == number else None for other in range(len(parts)))])
        for number, part in enumerate(parts)
    ]

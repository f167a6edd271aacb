"""The main loop: Mehrotra's predictor and corrector on the exact equations, for all steps at once.

The Hessian is the convex curvature that the laws give. With a little regularisation the Newton matrix is then
quasi-definite, and by Vanderbei's theorem can be factorised in any order. So one order serves all steps.

Independent steps are programs of their own, each with its own barrier and step lengths. There is no line search and no
restoration: what does not converge is reported as unsolved, and is left to the sequential driver.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.kernels import barrier, compiling, newton
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.interior_point.cones import with_smooth_cones
from pp_linopf.solvers.drivers.interior_point.iterate import Iterate
from pp_linopf.solvers.drivers.interior_point.layout import NotStepwise, layout_of
from pp_linopf.solvers.drivers.interior_point.tables import StepTables

NAME = "interior_point"

WillDo = Callable[[Array], bool]

_PASSES_PER_STEP = 10
"""A result names the solver that gave most answers. The sequential driver needs about this many for a hard step."""

_FEASIBLE, _FEASIBLE_POWER_FLOW = 1e-7, 1e-10
"""The rows' residual, relative to the typical size of their terms. A program without costs converges so fast that it
is taken as far as `runpp` takes it."""

_LEAST_AIM = 0.1
"""As a share of the final gap. Aiming lower would gain nothing, and would worsen the matrix's condition."""

_STATIONARY, _NEARLY_STATIONARY = 3e-8, 1e-5
"""The gradient that may be left, relative to the objective's typical size. A law without curvature converges only
linearly, so the first tolerance doubles with each iteration after the barrier has gone, up to the second."""

_ROUGH = 2e-5
"""The gap and the residual of a rough optimum, which takes a quarter fewer iterations."""

_PATIENCE = 8
"""A step whose barrier has been gone for this many iterations is going in circles, and is damped."""

_DIVERGING = 1e4
"""Multipliers this far beyond the steepest cost mean that no point meets the limits."""

_TO_BOUNDARY = 0.995
"""The share of the way to the nearest bound that an iteration may go."""

_MOST_ITERATIONS = 60
"""Independent steps take 5 to 20. Coupled ones take about twice as many, and are allowed three times as many."""

_CREEPING_FROM, _CREEPING_GAP = 100, 1e-5
"""Coupled steps that are this near their optimum after so many iterations creep along a direction in which the
objective is concave, and gain about a millionth of it in each. They are damped until their rows hold."""

_MOST_RETRIES = 3


@dataclass(frozen=True, kw_only=True)
class StepSolutions:
    """The variables and multipliers of all steps. They mean something at those that are `solved`.

    Coupled steps (`linked`) are solved all or none. If they were `damped`, the gradient is not yet zero.
    """

    x: Array
    dual: Array
    solved: Array
    linked: bool
    damped: bool


def is_ready(backend: Backend) -> bool:
    return compiling.ready(newton, barrier, seconds_left=backend.seconds_left)


def solve(
    program: Program, steps: int, backend: Backend, lower: Array, upper: Array, will_do: WillDo | None = None
) -> StepSolutions | None:
    """None if the program is not made of steps that each touch their neighbours only.

    The lazy limits that are near at the start are included. Those that a solution breaks join them for another try, and
    in the end all of them. Coupled steps end early, at a rough optimum, if that `will_do`.
    """
    program.uniform_steps = True
    program.refine(program.columns["start"])
    found = _solve(program, steps, backend, lower, upper, will_do)
    for tries_left in reversed(range(_MOST_RETRIES)):
        if found is None or not found.solved.any() or not program.refine(found.x):
            break
        if not tries_left:
            program.refine(None)
        found = _solve(program, steps, backend, lower, upper, will_do)
    return found


def _solve(
    program: Program, steps: int, backend: Backend, lower: Array, upper: Array, will_do: WillDo | None
) -> StepSolutions | None:
    rows, program = program.rows.size, with_smooth_cones(program)
    try:
        layout = layout_of(program, steps)
        tables = StepTables(program, layout, lower, upper)
    except NotStepwise:
        return None
    with np.errstate(all="ignore"):  # A step that diverges must not disturb the others.
        iterate = Iterate(layout, tables)
        lanes, damped = _iterations(iterate, backend, will_do if layout.links else None)
    solved = lanes.ravel()[:steps]
    backend.tally.calls += 1
    if solved.any():
        backend.tally.credit(NAME, _PASSES_PER_STEP * int(solved.sum()))
    return StepSolutions(
        x=np.where(solved[layout.variable_step], tables.variables(iterate.point), program.columns["start"]),
        dual=np.where(solved[layout.row_step], tables.multipliers(iterate.point), 0.0)[:rows],
        solved=solved,
        damped=damped,
        linked=bool(layout.links),
    )


def _iterations(iterate: Iterate, backend: Backend, will_do: WillDo | None) -> tuple[Array, bool]:
    """Which lanes were solved, and whether that took damping them before their gradient was zero."""
    creeping = False
    solved, polishing = np.zeros_like(iterate.running), np.zeros(iterate.running.shape)
    program = iterate.tables.program
    feasible = _FEASIBLE if program.costs else _FEASIBLE_POWER_FLOW
    for number in range(_MOST_ITERATIONS * (3 if iterate.links else 1)):
        if not iterate.running.any() or backend.seconds_left <= 0:
            break
        backend.tick()
        if number.bit_count() == 1:  # Sizes change most in the first iterations.
            iterate.rescale()
        errors = iterate.linearise(moved=number > 0)

        centred = errors.gap <= program.gap_per_step
        optimal = centred & (errors.slope <= np.minimum(_STATIONARY * 2**polishing, _NEARLY_STATIONARY))
        creeping |= number >= _CREEPING_FROM and bool((errors.gap <= _CREEPING_GAP).all())
        done = (optimal | centred & creeping) & (errors.residual <= feasible)
        if will_do is not None and (np.maximum(errors.gap, errors.residual) <= _ROUGH).all():
            done |= will_do(iterate.tables.variables(iterate.point))
            will_do = None
        solved |= iterate.running & done
        iterate.stop(done | ~(errors.multipliers < _DIVERGING) | ~np.isfinite(errors.gap + errors.slope))
        # Drift in a direction that the objective does not see would keep the non-linear rows from ever holding.
        polishing += centred
        iterate.damp(optimal | centred & (polishing > _PATIENCE) | creeping)

        if not iterate.running.any() or not iterate.factorise():
            break
        aim, trust = (0.0, 0.0) if centred[iterate.running].all() else _predict(iterate, errors.gap)
        iterate.find_direction(np.maximum(aim, _LEAST_AIM * program.gap_per_step), trust)
        iterate.advance(*iterate.lengths(_TO_BOUNDARY))
    return solved, creeping


def _predict(iterate: Iterate, gap: Array) -> tuple[Array, Array]:
    """Try a step without any barrier. The further it gets, the lower the gap that is aimed at.

    Return that gap, and the weight of the step's second-order term: of a step that is cut short, little can be trusted.
    """
    iterate.find_direction(0.0, 0.0)
    primal, dual = iterate.lengths(1.0)
    left = gap + iterate.change_of_gap(primal, dual)
    centring = np.clip(left / np.maximum(gap, 1e-300), 0.0, 1.0) ** 3
    return centring * gap, np.minimum(iterate.tuning.corrector_weight * np.minimum(primal, dual), 1.0)

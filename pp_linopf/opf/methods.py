"""Which method takes a problem, and why a faster one does not.

From the fastest to the most general, the methods are:

1. Power flows in compiled code, where there is nothing to decide.
2. The interior point driver, which solves many steps in one call. Searches for discrete positions build on it.
3. The sequential driver, which takes any program.

Each `takes` below lists what speaks against its method. The first such reason goes to the logger "pp_linopf", at the
level DEBUG, so that a user can see why a study is slow.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.solvers.backend import Backend

CompiledFlow = Literal["power_flow", "newton_raphson", "three_phase_flow", "sweep"]
"""The compiled power flows, by the modules of their kernels. The first is the fixed point iteration."""

LEAST_NODE_STEPS = 2_000
"""Below this many nodes times steps, the sequential driver is done before the kernels have been loaded."""

LEAST_STEPS = 8
"""With fewer steps, SIMD lanes of the kernels would be idle."""

_SOLVES_PER_SEARCH = 8
"""About as many as the search for one step's discrete positions takes."""

_MOST_LOOPS = 200
"""A sweep holds the loops' impedances as a full matrix. With more loops, the interior point driver is faster."""

_NAMED_SOLVER, _NO_TIME = "a solver or its options are named", "time_limit_s leaves no time to compile its kernels"

_logger = logging.getLogger("pp_linopf")


def _none_against(method: str, reasons: Mapping[str, Any]) -> bool:
    reason = next((reason for reason, applies in reasons.items() if applies), None)
    if reason is not None:
        _logger.debug("Not by %s, since %s.", method, reason)
    return reason is None


def has_nothing_to_decide(grid: Grid) -> bool:
    """Whether a power flow fixes everything. Units that share a PV bus could still shift power to keep limits."""
    units = grid.units.values()
    free = any(part.controllable.any() or part.sheddable.any() for part in units)
    held = np.concatenate([part.node[part.regulates] for part in units])
    return not (free or len(grid.taps.place) or len(grid.banks.place)) and len(np.unique(held)) == len(held)


def _only_shares_q(grid: Grid) -> bool:
    """Whether all that is left to decide is how gens share the Q of their bus, each within a plain range.

    A power flow shares it by those ranges, as `runpp` does, and that keeps their limits whenever anything can.
    """
    if (gens := grid.units.get("gen")) is None or gens.controllable.any():
        return False
    is_plain = ~gens.slack & np.isfinite(gens.q_max - gens.q_min).all(axis=0) & np.isinf(gens.s_max).all(axis=0)
    follows = pd.Index(gens.node).duplicated() & ~np.isin(gens.node, gens.node[~is_plain])
    one_each = replace(gens, regulates=gens.regulates & ~follows)
    has_other_limits = gens.curves or gens.cos_phi_min.any()
    return not has_other_limits and has_nothing_to_decide(replace(grid, units=grid.units | {"gen": one_each}))


def has_discrete_positions(grid: Grid, spec: ProblemSpec) -> bool:
    return bool(len(grid.banks.place) or (len(grid.taps.place) and (spec.discrete_taps or grid.tabulated_taps)))


def is_large(grid: Grid, solves_per_step: int = 1, work_per_node: int = 1) -> bool:
    return grid.steps * solves_per_step >= max(LEAST_STEPS, LEAST_NODE_STEPS / (grid.nodes * work_per_node))


def kernels_ready(backend: Backend) -> bool:
    """Load the interior point driver's kernels, if there is time. Compiling them takes seconds, the first time."""
    from pp_linopf.solvers.drivers.interior_point import iteration

    return iteration.is_ready(backend)


def compiled_power_flow(grid: Grid, model: Model, backend: Backend) -> CompiledFlow | None:
    """The method that has the model's equations and takes the grid, if its kernels are at hand."""
    is_exact, is_sweep = (
        model.flow_form == "exact currents",
        model.flow_form not in ("exact currents", "linear currents"),
    )
    demands = [own.demand for own in grid.units.values()] + [None if grid.phases is None else grid.phases.demand]
    has_pv_buses, has_exponents = len(grid.pv_nodes) > 0, any(own is not None and own.has_exponents for own in demands)
    is_unbalanced = grid.phases is not None
    reasons = {
        f"model {model.name!r} has none": model.flow_form is None or (is_unbalanced and not is_exact),
        "a gen or a converter holds its voltage": has_pv_buses and not is_exact,
        "in three phases, a gen holds its voltage": is_unbalanced and "gen" in grid.units,
        "in three phases, a load follows its voltage by an exponent": is_unbalanced and has_exponents,
        "an impedance differs by direction": is_sweep and (grid.branches.skew != 1).any(),
        "the grid has too many loops": is_sweep and len(grid.tree.chords) > _MOST_LOOPS,
    }
    if not _none_against("a compiled power flow", reasons):
        return None
    method: CompiledFlow = "power_flow"
    if is_sweep or is_unbalanced:
        method = "sweep" if is_sweep else "three_phase_flow"
    elif is_exact and (has_pv_buses or has_exponents):
        method = "newton_raphson"
    return method if has_kernels(method, backend) else None


def has_kernels(method: CompiledFlow, backend: Backend) -> bool:
    """Load them, unless that takes the compiler and there is no time for it."""
    from pp_linopf.kernels import compiling, power_flow

    return compiling.ready(power_flow, import_module(f"pp_linopf.kernels.{method}"), seconds_left=backend.seconds_left)


def power_flows_take(grid: Grid, spec: ProblemSpec, backend: Backend, gens_may_share: bool = False) -> bool:
    """Whether power flows give all that solving this problem would, or with `gens_may_share` at least its verdict."""
    reasons = {
        "something is controllable": not (has_nothing_to_decide(grid) or (gens_may_share and _only_shares_q(grid))),
        f"model {spec.model.name!r} has limits of its own kind": not spec.model.exact,
        "it has further constraints or costs": spec.extend or spec.extra_constraints,
        _NAMED_SOLVER: not backend.is_default,
    }
    return _none_against("power flows alone", reasons) and (
        compiled_power_flow(grid, spec.model, backend) is not None or kernels_ready(backend)
    )


def _against_interior_point(spec: ProblemSpec) -> dict[str, Any]:
    """The reasons against the driver. A study's own rows are none: the driver itself declines those that do not fit."""
    return {
        f"model {spec.model.name!r} does not suit it": not spec.model.suits_interior_point,
        "it has extra_constraints": spec.extra_constraints is not None,
    }


def interior_point_takes(grid: Grid, spec: ProblemSpec, backend: Backend, solves_per_step: int = 1) -> bool:
    """Whether the interior point driver takes a horizon whose tap and bank positions are continuous or fixed."""
    reasons = _against_interior_point(spec) | {
        _NAMED_SOLVER: not backend.is_default,
        "it is too small to gain": not is_large(grid, solves_per_step, spec.model.work_per_node),
    }
    method = "the interior point driver"
    is_suited = spec.steps is not None and _none_against(method, reasons)
    return is_suited and _none_against(method, {_NO_TIME: not kernels_ready(backend)})


def position_search_takes(grid: Grid, spec: ProblemSpec) -> bool:
    """Whether there are discrete positions that the searches in `timeseries/positions` can choose."""
    taps = grid.taps
    couples_taps = not spec.discrete_taps and (
        grid.tabulated_taps or spec.move_prices(taps).any() or taps.off_load.any()
    )
    reasons = _against_interior_point(spec) | {"a continuous tap has a table, a cost or one position": couples_taps}
    reasons["the study's own rows couple the steps"] = not spec.is_stepwise
    has_positions = (len(taps.place) and spec.discrete_taps) or len(grid.banks.place)
    return bool(has_positions) and _none_against("a search of many steps' positions at once", reasons)


def batches_take(grid: Grid, spec: ProblemSpec, backend: Backend) -> bool:
    """Whether independent steps go to the interior point driver, discrete positions and all."""
    if not has_discrete_positions(grid, spec):
        return interior_point_takes(grid, spec, backend)
    # Branch and bound keeps the impedances of the present positions, so tabulated taps go step by step.
    is_suited = _none_against("batches of steps", {"a tap's impedance is tabulated": grid.tap_impedances})
    return (
        is_suited
        and position_search_takes(grid, spec)
        and interior_point_takes(grid, spec, backend, _SOLVES_PER_SEARCH)
    )


def shortest_path_takes(grid: Grid, spec: ProblemSpec, backend: Backend) -> bool:
    """For the discrete positions of coupled steps.

    The approximate models keep their own integer programs while those are small, or a solver is named for them.
    """
    if grid.controllers is not None or grid.steps == 1 or not position_search_takes(grid, spec):
        return False
    return kernels_ready(backend) if spec.model.exact else interior_point_takes(grid, spec, backend)

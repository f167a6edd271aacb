"""Choosing switch states."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import count, option
from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import SolverKeywords, takes
from pp_linopf.engine.publishing import publish, tabulate
from pp_linopf.engine.sizes import FEWER_STEPS, check_result_size
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import InvalidInput, OutOfTime, listed, warn
from pp_linopf.models.base import Model
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import optimum_or_error
from pp_linopf.options import ModelName, ReconfigurationMethod, Taps
from pp_linopf.reading.elements.switchgear import Switchgear, read_switchgear
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.charging import asymmetric_inputs, session_powers
from pp_linopf.results.keeping import Keep
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import ChargingField
from pp_linopf.results.switching import add_switching_columns, overloaded_switches
from pp_linopf.studies.reconfiguration.any_objective import ChosenTree, TreeChoice
from pp_linopf.studies.reconfiguration.fixed_loops import without_chords
from pp_linopf.studies.reconfiguration.least_losses import Trees, search_trees

_OF_THE_GRID = ("losses", "switching", "voltage_deviation")
"""The objective terms that a power flow gives. Branch exchange estimates them, and "miqp" and "misocp" take no more."""

_NOTICEABLE = 1e-3
"""As a share of what the sgens have available."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReconfigurationResult(Result):
    """What `run_reconfiguration` found. With `profiles` it has a row for each step.

    Attributes
    ----------
    changes : DataFrame
        The `element`, `index` and new state `closed` of each switch or line that is operated.
    charging_mw : DataFrame or None
        With `charging`: the mean power that each charging session takes from the grid in each step.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_reconfiguration(lo.networks.case33bw(), max_switching=2)
    >>> result.changes.to_numpy().tolist()
    [['line', 7, False], ['line', 34, True]]
    """

    changes: pd.DataFrame
    charging_mw: ChargingField = ChargingField()  # noqa: RUF009

    def _figures(self) -> dict[str, Any]:
        return {"operations": len(self.changes)}

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"changes": len(self.changes), "gap": self.gap}


@takes(SolverKeywords)
def run_reconfiguration(
    net: pandapowerNet,
    objective: Objective = "losses",
    method: ReconfigurationMethod = "search",
    max_switching: int | None = None,
    seed: int = 0,
    *,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    keep: Keep = None,
    **keywords: Unpack[SolverKeywords],
) -> ReconfigurationResult:
    """Choose the open points, and the set points that go with them, for the least objective.

    The result is radial, but for loops that no candidate can open. For one moment it fills `net.res_*`. With
    `profiles`, one topology keeps the limits at every step, and `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        Switches and lines that are marked `controllable` are the candidates; with none marked, all switches.
    objective : str or dict, default "losses"
        What to minimise, as for `run_opf`. The term "switching" counts each operation, so
        `{"losses": 1000, "switching": 1}` makes only those that save more than 1 kW each.
    method : {"search", "miqp", "misocp"}, default "search"
        "search" is quick, and proves nothing. The other two are mixed-integer programs that also prove how far the
        answer can be from the best. They take no `profiles`, and only losses, voltage deviation and switching.
    max_switching : int or None, default None
        The most switches or lines that may change their state. None allows any number.

    Returns
    -------
    ReconfigurationResult
        With the `changes`.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible
        If no topology was found that keeps the limits. It reports on the nearest.
    SolverFailed
        If time runs out before one is found, or the solver breaks down.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_reconfiguration(lo.networks.case33bw())
    >>> round(1000 * result.objective, 1), len(result.changes)
    (139.6, 8)
    """
    with studying(net, model, taps, keep=keep, **keywords) as study:
        method = option("method", method, ReconfigurationMethod)
        most = np.inf if max_switching is None else count("max_switching", max_switching, 0)
        seed, objective = count("seed", seed, 0), "losses" if objective is None else objective
        horizon = study.horizon_or_moment(profiles, step_h, weights, charging, keeps_sessions=True)
        horizon.refuse_switching_states()
        read = partial(study.read, costs=study.uses_costs(objective), chooses_off_load=True)
        gear = read_switchgear(
            Tables(study.net, horizon.overlay), lambda states, **own: read(horizon.changed(states), **own)
        )
        if not gear.switchable.any():
            warn("no switch or line can be operated, so the topology stays as it is. Mark some of them controllable")
        check_result_size(gear.case, gear.case.grid.steps, "profiles", FEWER_STEPS)
        spec = study.spec(gear.case, objective)
        best = _best_tree(study, gear, spec, method, most, seed)
        _warn_of_curtailment(best, spec)
        points = best.optimum.points
        record = replace(
            tabulate(best.case, points), inputs={**horizon.overlay, **asymmetric_inputs(best.case, points)}
        )
        add_switching_columns(record, best.case.tables)
        for message in overloaded_switches(record, best.case.tables):
            warn(message)
        changes = pd.DataFrame(gear.changes(best.conducts), columns=["element", "index", "closed"])
        result = ReconfigurationResult(
            **study.fields(best.optimum, record),
            changes=Names(record).beside_limits(changes),
            charging_mw=session_powers(best.case, points),
        )
    if horizon.is_moment:
        publish(net, replace(result, _record=record))  # The net gets all its tables, whatever the result keeps.
    return result


def _best_tree(study: Study, gear: Switchgear, spec: ProblemSpec, method: str, most: float, seed: int) -> ChosenTree:
    radial_gear, kept = without_chords(gear)
    beyond = [repr(term) for term in spec.weights if term not in _OF_THE_GRID] + ["profiles"] * (spec.steps is not None)
    if beyond and method != "search":
        raise InvalidInput(
            f"method {method!r} cannot take {listed(beyond)}: use 'search' for this objective or for steps"
        )
    # With "miqp" or "misocp" the user's solver is for that program, and may not suit the OPF of each topology.
    opf_backend = study.backend if method == "search" else study.backend.with_defaults()

    if kept.all() and not beyond:
        trees, known = search_trees(gear, spec, opf_backend, most, seed)
    else:
        searching = copy.copy(study)
        searching.backend = opf_backend
        best = TreeChoice(searching, gear, spec, most).best(np.random.default_rng(seed))
        if method == "search":
            return _with_gap(best, np.nan, ("time_limit_s cut the search short",) * study.backend.out_of_time)
        trees, known = Trees(radial_gear, spec, opf_backend, most), []
        trees.optimise(best.conducts[kept])
    gap, warnings = np.nan, ("time_limit_s cut the search short",) * study.backend.out_of_time
    if method != "search":
        gap, warnings = trees.prove(known, method == "misocp", study.backend)
        tally = study.backend.tally
        tally.calls, tally.answers = tally.calls + opf_backend.tally.calls, tally.answers or opf_backend.tally.answers
    leader, conducts = trees.best(), np.ones(len(kept), bool)
    if trees.cut_short and leader.solution.status != "optimal":
        raise OutOfTime("time_limit_s ran out before a topology was found that meets the limits")
    optimum = replace(optimum_or_error(leader.problem, leader.solution, opf_backend), objective=leader.cost)
    conducts[kept] = leader.closed
    return _with_gap(ChosenTree(conducts=conducts, case=leader.case, optimum=optimum), gap, warnings)


def _with_gap(tree: ChosenTree, gap: float, warnings: tuple[str, ...]) -> ChosenTree:
    return replace(tree, optimum=replace(tree.optimum, gap=gap, warnings=tree.optimum.warnings + warnings))


def _warn_of_curtailment(tree: ChosenTree, spec: ProblemSpec) -> None:
    """To these objectives generation is worth nothing, so they give it up wherever it adds to the losses."""
    sgens = tree.case.grid.units.get("sgen")
    if sgens is None or any(term not in _OF_THE_GRID for term in spec.weights):
        return
    available = np.where(sgens.controllable & np.isfinite(sgens.p_max), sgens.p_max.clip(0.0), 0.0)
    unused = np.where(available > 0, available - tree.optimum.points["sgen"].real, 0.0)
    total = available.mean(axis=0).sum()
    if unused.mean(axis=0).sum() > _NOTICEABLE * total:
        labels = sgens.labels[unused.mean(axis=0) > _NOTICEABLE * available.mean(axis=0)]
        warn(
            f"sgen {listed(labels)}: the objective gives generation no worth, and curtails "
            f"{unused.mean(axis=0).sum() / total:.0%} of what is available. To keep it, use the objective 'cost' or "
            "'curtailment', or set controllable to False"
        )

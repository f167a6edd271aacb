"""Each model beside the AC power flow, on one net."""

import copy
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.checking.true_objective import read_flow, true_objective
from pp_linopf.checking.verify import check_result
from pp_linopf.devices.objective import Objective
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.sizes import check_result_size
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, InvalidInput, SolverFailed, collecting_warnings, warn
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.models.nonconvex import ExactBranchFlow, Rectangular
from pp_linopf.models.registry import MODELS, model_from
from pp_linopf.opf.methods import is_large, kernels_ready, power_flows_take
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.options import ModelName
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.result import Result
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.multiperiod.run import run_multiperiod
from pp_linopf.studies.opf.run import run_opf
from pp_linopf.work.workers import Workers

_Profiles = Mapping[tuple[str, str], pd.DataFrame]

_ONLY_ON_REQUEST = (ExactBranchFlow, Rectangular)
"""These need SCIP, and beyond a few dozen buses their proof may never end."""

_LONGEST_REPEATED_S = 60.0
"""A longer solve is not repeated for its timing, since imports are a negligible part of it."""

_COLUMNS = {
    **dict.fromkeys(("objective", "true_objective", "max_vm_error_pu", "loss_error_percent"), float),
    "holds": bool,
    "seconds": float,
    "refused": object,
}
_NO_ANSWER = dict.fromkeys(_COLUMNS, np.nan) | {"holds": False}


@with_shared_help
def compare_models(
    net: pandapowerNet,
    models: ModelName | Model | Iterable[ModelName | Model] | None = None,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    *,
    objective: Objective = None,
    sample: int | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Optimise the net with each model, and check each dispatch with pandapower's AC power flow.

    Each model solves `run_opf`, or with `profiles` `run_multiperiod`, with that study's defaults. All minimise the same
    objective, even "analytical", which on its own would take the losses. Controllers are followed if the net's
    `user_pf_options` have `run_control`. With nothing controllable, the models' power flows are compared.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits, costs and `controllable` flags. It is not changed, nor are its result tables.
    models : str, model instance, list of them or None, default None
        None takes "successive", "lindistflow", "modified_distflow", "iterative_ldf", "piecewise_ldf",
        "quadratic_distflow", "socp", "quadratic" and "analytical". The global models "exact_branch_flow" and
        "rectangular" run only if named, since they need SCIP and get no time limit here. A model that is given twice
        runs once. Where instances of one model differ, their rows are labelled as in "lindistflow(sides=8)".
    profiles : dict or None, default None
        A DataFrame for each (table, column) that varies, as for `run_multiperiod`. None studies the net as it stands.
    sample : int or None, default None
        Check only this many steps of each model, those nearest to their limits, as `verify` does. The errors and
        `holds` then speak of these steps, and `true_objective` is NaN, since it needs them all. None checks all.

    Returns
    -------
    DataFrame
        A row for each model, by its name and in the given order, with these columns:

        - `objective`: what the model expects of its dispatch.
        - `true_objective`: the same quantity, with that dispatch under `runpp`. It is NaN if `runpp` does not converge.
        - `max_vm_error_pu` and `loss_error_percent`: how far the model's voltages and losses are from `runpp`'s.
        - `holds`: whether the dispatch keeps every limit under `runpp`. One that does not may undercut the optimum.
        - `seconds`: the time of one solve, without the check, imports and the loading of compiled code.
        - `refused`: why the model cannot take the net or finds no answer, and otherwise None. The numbers of such a
          row are NaN, and `holds` is False.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.

    Warns
    -----
    LinopfWarning
        Once for each finding. Those that arise in a model's solve or check name the model.

    See Also
    --------
    verify : Check one result, and list the limits that it breaks.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgen(net, 18, p_mw=4.0)
    >>> lo.make_controllable(net, "sgen")
    >>> table = lo.compare_models(net, ["successive", "lindistflow"], objective="curtailment")
    >>> table.true_objective.round(2).to_dict()
    {'successive': 0.95, 'lindistflow': 1.31}
    >>> table.holds.tolist()
    [True, True]
    """
    labelled = _labelled(models)
    with collecting_warnings() as of_the_net:
        experiment = _Experiment.read(
            net, profiles, {"step_h": step_h, "weights": weights, "charging": charging}, objective, sample
        )
    for message in dict.fromkeys(of_the_net):
        warn(message)
    _load_kernels(experiment.grid, experiment.spec)
    rows, models_by_warning = [], defaultdict(list)
    for label, model in labelled.items():
        with collecting_warnings() as messages:
            rows.append(experiment.row(model))
        for message in dict.fromkeys(messages):
            if message not in of_the_net:
                models_by_warning[message].append(label)
    for message, labels in models_by_warning.items():
        names = ", ".join(map(repr, labels))
        warn(message if names in message else f"with {names}: {message}")
    index = pd.Index(list(labelled), name="model")
    return pd.DataFrame({name: pd.Series([row[name] for row in rows], index, kind) for name, kind in _COLUMNS.items()})


def _labelled(models: Any) -> dict[str, Model]:
    """Each model once, under the label of its row."""
    if models is None:
        models = [name for name, kind in MODELS.items() if kind not in _ONLY_ON_REQUEST]
    is_list = isinstance(models, Iterable) and not isinstance(models, str | Mapping)
    distinct = list(dict.fromkeys(map(model_from, models if is_list else [models])))
    if not distinct:
        raise InvalidInput("models is empty: name at least one, or pass None for the usual ones")
    uses = Counter(model.name for model in distinct)
    labelled = {model.name if uses[model.name] == 1 else _with_options(model): model for model in distinct}
    if len(labelled) < len(distinct):
        raise InvalidInput("models: two different classes have the same name. Give each a name of its own")
    return labelled


def _with_options(model: Model) -> str:
    """Its name, and the options that differ from their defaults."""
    options = {
        own.name: value for own in fields(model) if own.repr and (value := getattr(model, own.name)) != own.default
    }
    listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return f"{model.name}({listed})" if options else model.name


def _load_kernels(grid: Grid, spec: ProblemSpec) -> None:
    """A long horizon runs in compiled kernels. Load them first, so that no model's time includes that."""
    if is_large(grid) and not power_flows_take(grid, spec, Backend()):
        kernels_ready(Backend())


@dataclass(frozen=True, kw_only=True)
class _Experiment:
    """What all models get alike. `spec` has the weights of their common objective, and `in_time` the other arguments
    that go with `profiles`.
    """

    net: pandapowerNet
    profiles: _Profiles | None
    in_time: dict[str, Any]
    sample: int | None
    grid: Grid
    spec: ProblemSpec

    @staticmethod
    def read(
        net: pandapowerNet,
        profiles: _Profiles | None,
        in_time: dict[str, Any],
        objective: Objective,
        sample: int | None,
    ) -> "_Experiment":
        """Raise the input errors that do not depend on the model. Any later error is then one model's refusal."""
        sample = None if sample is None else count("sample", sample, 1)
        study = Study(net, "successive")
        horizon = study.horizon_or_moment(profiles, **in_time, keeps_sessions=True)
        case = study.read(horizon, costs=study.uses_costs(objective), chooses_off_load=True)
        grid, spec = case.grid, study.spec(case, objective, steps=None)
        check_result_size(case, grid.steps, "profiles")
        # Some gaps in the data show only when the objective is built. One step of the exact model finds them.
        Problem(replace(grid.without_time_coupling().window(slice(1)), controllers=None), spec)
        if sample is not None and sample < grid.steps:
            warn(
                f"true_objective is NaN: it needs a power flow of all {grid.steps} steps, but sample={sample} checks "
                "only some. Leave out sample to get it"
            )
        return _Experiment(net=net, profiles=profiles, in_time=in_time, sample=sample, grid=grid, spec=spec)

    def row(self, model: Model) -> dict[str, Any]:
        try:
            result = self._timed(model)
        except (InvalidInput, Infeasible, SolverFailed) as error:
            return _NO_ANSWER | {"refused": self._reason(model, error)}
        verdict, flows = check_result(self.net, result, self.sample, Workers(1, None), partial(read_flow, self.grid))
        has_all_steps = len(flows) == self.grid.steps
        in_order = [flows[step] for step in sorted(flows)]
        return {
            "objective": result.objective,
            "true_objective": true_objective(self.grid, self.spec, result._record, in_order)
            if has_all_steps
            else np.nan,
            "max_vm_error_pu": verdict.max_vm_error_pu,
            "loss_error_percent": verdict.loss_error_percent,
            "holds": verdict.ok,
            "seconds": result.seconds,
            "refused": None,
        }

    def _reason(self, model: Model, error: Exception) -> str:
        """Without limits most objectives have no minimum. The solver's own message would blame the net for that."""
        made_for = model.default_objective
        if isinstance(error, SolverFailed) and not model.enforces_limits and set(self.spec.weights) != {made_for}:
            return (
                f"model {model.name!r} keeps no limits, and is made for objective={made_for!r}. With this one, {error}"
            )
        return str(error)

    def _timed(self, model: Model) -> Result:
        """A solve that was the first to need a module has also paid for its import, and is run again."""
        modules = len(sys.modules)
        result = self._solve(model)
        return self._solve(model) if len(sys.modules) > modules and result.seconds < _LONGEST_REPEATED_S else result

    def _solve(self, model: Model) -> Result:
        # A study replaces result tables and flags, and changes no table in place. So a shallow copy shields the net.
        net = copy.copy(self.net)
        if self.profiles is None:
            return run_opf(net, model, self.spec.weights)
        return run_multiperiod(net, self.profiles, model=model, objective=self.spec.weights, **self.in_time)

"""Export and import limits within which connections may do as they like."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import option
from pp_linopf.connections.model_flows import spec_for_connections
from pp_linopf.connections.requests import Request, horizon_of
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.over_steps import Solved, over_steps
from pp_linopf.engine.parts import Blocks
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import Failure
from pp_linopf.grid.plant import Plant
from pp_linopf.models.base import Model
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import BrokenLimits, Fairness, ModelName
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.result import Result
from pp_linopf.studies.envelopes.cautions import warn_of_barely_moved
from pp_linopf.studies.envelopes.steps import Envelopes, unattended
from pp_linopf.work.failures import raise_unless_skipped

_DIRECTIONS = ("export", "import")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EnvelopeResult(Result):
    """The limits of `run_operating_envelopes`.

    Its result tables have two rows for each step: with all buses at their export limit, and at their import limit.

    Attributes
    ----------
    export_mw : DataFrame
        How much more each bus may feed in, in MW, with a row for each step and a column for each bus.
    import_mw : DataFrame
        How much more each bus may draw, in the same form. It is positive too.
    failed : Series
        The reason for each step that has no answer.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_operating_envelopes(lo.networks.case33bw(), [18, 33])
    >>> result.import_mw.round(2).to_numpy().tolist()
    [[0.1, 0.3]]
    """

    export_mw: pd.DataFrame
    import_mw: pd.DataFrame
    failed: pd.Series

    def _figures(self) -> dict[str, Any]:
        widths = {"export": self.export_mw, "import": self.import_mw}
        return self._summary() | {f"min_{way}_mw": float(table.min().min()) for way, table in widths.items()}

    def _summary(self) -> dict[str, Any]:
        return {"steps": len(self.export_mw), "buses": self.export_mw.shape[1]}


@takes(BatchKeywords)
def run_operating_envelopes(
    net: pandapowerNet,
    buses: Sequence[Any],
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    fairness: Fairness = "proportional",
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    model: ModelName | Model = "successive",
    broken_limits: BrokenLimits = "stop",
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[BatchKeywords],
) -> EnvelopeResult:
    """Find export and import limits for some buses, within which each may do as it likes.

    The grid keeps its limits wherever each bus sits inside its own envelope. The envelopes are on top of what the
    net already has, and everything else stays at its set point. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. It is not changed.
    buses : list
        The buses that get an envelope, by label or unique name.
    fairness : {"proportional", "equal", "total"}, default "proportional"
        How the room is shared. "proportional" gives every bus some, and strong buses more. "equal" gives all the
        same. "total" gives the largest sum, and may leave weak buses with nothing.
    broken_limits : {"stop", "tolerate"}, default "stop"
        What to do at a step that breaks a limit with no new power at all. With "stop" the step fails. With
        "tolerate" the limit may stay broken, but must not get worse.

    Returns
    -------
    EnvelopeResult
        `export_mw` and `import_mw` are positive, with a row for each step and a column for each bus. The result's
        points are (step, "export") and (step, "import"), at which all buses are at that limit.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible
        If a step breaks a limit with no new power at all.
    SolverFailed
        If time runs out, or the solver breaks down.

    Warns
    -----
    LinopfWarning
        If an envelope is held back by a limit that its bus barely moves, such as a full line on another feeder. Also
        if it counts on a battery to discharge while empty, or to charge while full.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_operating_envelopes(lo.networks.case33bw(), [18, 33], fairness="equal")
    >>> result.export_mw.round(2).to_numpy().tolist()
    [[2.47, 2.47]]
    """
    with studying(net, model, n_jobs=n_jobs, **keywords) as study:
        fairness = option("fairness", fairness, Fairness)
        tolerate = option("broken_limits", broken_limits, BrokenLimits) == "tolerate"
        horizon = horizon_of(study, profiles, step_h, weights, charging)
        solve = partial(_envelopes_of_part, buses, fairness, tolerate)
        found = over_steps(
            study, horizon, solve, Blocks.for_keep(study, 2, parallel_within_block=True), _points_at(horizon.steps)
        )
        export_mw, import_mw = (
            found.table(lambda part: part.extra["export"]),
            found.table(lambda part: part.extra["import"]),
        )
        fields = study.fields(found.optimum, found.record)
        return EnvelopeResult(**fields, export_mw=export_mw, import_mw=import_mw, failed=found.failed)


def _points_at(steps: pd.Index) -> pd.Index:
    return pd.MultiIndex.from_product([steps.to_flat_index(), _DIRECTIONS])


def _envelopes_of_part(buses: Sequence[Any], fairness: str, tolerate: bool, study: Study, horizon: Horizon) -> Solved:
    """The steps of one part. `extra` has the tables of the export and of the import limits."""
    request, steps = Request.read(study, buses, "envelope", horizon, Plant()), horizon.steps
    connections = unattended(request.connections, study.backend)
    envelopes = Envelopes(connections, spec_for_connections(study), fairness, tolerate)
    by_step = study.map(Envelopes.at, envelopes, range(len(steps)), "step")
    failures = {step: found for step, found in zip(steps, by_step, strict=True) if isinstance(found, Failure)}
    raise_unless_skipped(failures, len(steps), study.skips_failures)
    widths, corners = next(found for found in by_step if isinstance(found, tuple))
    blank = widths * np.nan, Optimum.joined([corners.blank()] * 2)
    solved = [found if isinstance(found, tuple) else blank for found in by_step]
    widths = np.array([found[0] for found in solved])
    warn_of_barely_moved(connections, envelopes.spec, widths, study.backend)
    total = float(np.nansum(widths, axis=(1, 2)) @ request.base.grid.counts)
    optimum = replace(Optimum.joined([found[1] for found in solved]), objective=total, failures=failures)
    request = replace(request, connections=connections)
    record = request.tabulate(optimum.points, np.repeat(np.arange(len(steps)), 2), _points_at(steps))
    tables = (pd.DataFrame(widths[:, way], steps, pd.Index(connections.buses, name="bus")) for way in (0, 1))
    return Solved(optimum, record, extra=dict(zip(_DIRECTIONS, tables, strict=True)))

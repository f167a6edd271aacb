"""The P-Q area that a grid can offer at its ext_grids."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import count
from pp_linopf.arrays import pieces
from pp_linopf.control.flows import with_starts_of_horizon
from pp_linopf.engine.keywords import BatchKeywords, LongStudyKeywords, takes
from pp_linopf.engine.parts import Blocks, in_each_part
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.sizes import WITH_KEEP, check_result_size
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import Failure
from pp_linopf.models.base import Model
from pp_linopf.options import AreaDirections, AreaMethod, ModelName, Taps
from pp_linopf.reading.network import Case
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.exports import Sheets
from pp_linopf.results.record import Key
from pp_linopf.results.result import Result, Shareable, failures_table, names_table
from pp_linopf.studies.capability import polygon
from pp_linopf.studies.capability.tracing import Area, AreaSpec, trace_steps

_STEPS_IN_A_ROW = 8
"""Penalties and start points are carried through runs of this many steps, whatever the number of workers."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CapabilityResult(Result):
    """The polygon of `run_capability_area`.

    Its result tables have a row for each point of the polygon, with the dispatch that reaches it.

    Attributes
    ----------
    points : DataFrame
        The imported `p_mw` and `q_mvar` at each point, counter-clockwise.
    base : Series
        The `p_mw` and `q_mvar` at which the losses are least.
    area : float
        The size of the polygon, in MW × Mvar.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> result = lo.run_capability_area(net, n_points=8)
    >>> result.res_sgen.p_mw.shape, result.base.round(1).tolist()
    ((8, 3), [1.1, 1.3])
    """

    points: pd.DataFrame
    base: pd.Series
    area: float

    def _figures(self) -> dict[str, Any]:
        figures = {"area_mw_mvar": self.area}
        for column, values in self.points.items():
            figures |= {
                f"min_{column}": values.min(),
                f"max_{column}": values.max(),
                f"base_{column}": self.base[column],
            }
        return {name: float(value) for name, value in figures.items()}

    def _summary(self) -> dict[str, Any]:
        return {"area": self.area, "points": len(self.points)}


class CapabilityAreas(dict[Hashable, CapabilityResult], Shareable):
    """The areas of `run_capability_areas`: a dict from each time step to its `CapabilityResult`.

    Like a `Result`, it has `summary`, `to_excel`, `to_csv` and `save`.

    Attributes
    ----------
    failed : Series
        The reason for each step that has no answer. Such a step is not in the dict.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> sun = {("sgen", "p_mw"): pd.DataFrame({sgen: [0.2, 1.0] for sgen in net.sgen.index})}
    >>> areas = lo.run_capability_areas(net, sun, n_points=4)
    >>> list(areas), areas.summary()["failed_steps"]
    ([0, 1], 0)
    """

    failed: pd.Series

    def summary(self) -> pd.Series:
        """The numbers of steps, and the smallest and the largest area."""
        areas = [result.area for result in self.values()]
        counts = {"steps": len(self) + len(self.failed), "failed_steps": len(self.failed)}
        return pd.Series(counts | {"min_area_mw_mvar": min(areas), "max_area_mw_mvar": max(areas)}, dtype=object)

    def _stacked(self, read: Callable[[CapabilityResult], pd.DataFrame]) -> pd.DataFrame:
        tables = [read(result) for result in self.values()]
        steps = self._steps().repeat([len(table) for table in tables])
        stacked = pd.concat(tables)
        return stacked.set_axis(pd.MultiIndex.from_arrays([steps, stacked.index], names=["step", "point"]))

    def _steps(self) -> pd.Index:
        """A (period, time) stays one label."""
        return pd.Index(list(self), name="step", tupleize_cols=False)

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        areas = pd.DataFrame([result._figures() for result in self.values()], self._steps())
        return {"areas": areas, "points": self._stacked(lambda result: result.points)} | failures_table(self.failed)

    def _sheets(self, keys: Iterable[Key | str] | None) -> Sheets:
        first, rows = next(iter(self.values())), sum(len(result.points) for result in self.values())
        sheets = Sheets.of(self._overview() | names_table(first._record))
        for key in first._chosen(keys):
            sheets.add(".".join(key), (rows, first[key].shape[1]), partial(self._stacked, itemgetter(key)))
        return sheets

    def __repr__(self) -> str:
        return f"CapabilityAreas(steps={len(self)}, failed={len(self.failed)})"


@takes(LongStudyKeywords)
def run_capability_area(
    net: pandapowerNet,
    n_points: int = 20,
    ext_grid: Any = None,
    directions: AreaDirections = "adaptive",
    method: AreaMethod = "auto",
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    **keywords: Unpack[LongStudyKeywords],
) -> CapabilityResult:
    """Find all the P and Q that the grid can exchange with the grid upstream.

    The answer is a polygon. Each of its points is an operating point that keeps every limit, and the result has the
    dispatch that reaches it. Costs do not count. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits and controllable elements. It is not changed.
    method : {"auto", "direct", "two_step"}, default "auto"
        How discrete taps and banks are set at each point. "direct" searches as `run_opf` does. "two_step" is quicker:
        it first treats them as continuous, and then takes positions that reach within 1 % as far. "auto" is "direct"
        on small nets.

    Returns
    -------
    CapabilityResult
        With the polygon's `points` and its `area`.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If no dispatch keeps the limits. Its `violations` say which would have to give, and by how much.
    SolverFailed
        If time runs out before four points are known, or the solver breaks down.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> result = lo.run_capability_area(net, n_points=8)
    >>> print(f"Imports from {result.points.p_mw.min():.1f} to {result.points.p_mw.max():.1f} MW")
    Imports from 0.7 to 4.0 MW
    """
    with studying(net, model, taps, **keywords) as study:
        case = study.read(chooses_off_load=False)
        area_spec = AreaSpec.of(study, case, n_points, ext_grid, directions, method)
        with study.counting_passes():
            return _result(area_spec.trace(case.grid, study.backend, []), study, case)


@takes(BatchKeywords)
def run_capability_areas(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    n_jobs: int = 1,
    *,
    n_points: int = 20,
    ext_grid: Any = None,
    directions: AreaDirections = "adaptive",
    method: AreaMethod = "auto",
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    step_h: float | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[BatchKeywords],
) -> CapabilityAreas:
    """Find the capability area of `run_capability_area` for each time step.

    Each step is taken on its own, so storage counts with its power and not with its energy.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits and controllable elements. It is not changed.
    method : {"auto", "direct", "two_step"}, default "auto"
        How discrete taps and banks are set at each point. "direct" searches as `run_opf` does. "two_step" is quicker:
        it first treats them as continuous, and then takes positions that reach within 1 % as far. "auto" is "direct"
        on small nets.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` needs it; if given, it must agree with the times.
    weights : list, Series, dict or None, default None
        As for `run_pf_series`. They let times be uneven, and change nothing else: an area has no energy or cost.

    Returns
    -------
    CapabilityAreas
        A dict from each step to its `CapabilityResult`.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible
        If no dispatch keeps the limits at some step.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [14, 25, 31], 1.0)
    >>> lo.make_controllable(net, "sgen", cos_phi=0.95)
    >>> sun = {("sgen", "p_mw"): pd.DataFrame({sgen: [0.2, 1.0] for sgen in net.sgen.index})}
    >>> areas = lo.run_capability_areas(net, sun, n_points=8)
    >>> areas[0].area < areas[1].area
    True
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        horizon = replace(
            study.horizon(profiles, step_h, weights, charging, needs_length=False, in_parts=True), weights=None
        )

        def areas_of_part(study: Study, part: Horizon) -> list[CapabilityResult | Failure]:
            case = study.read(part, couples_steps=False, chooses_off_load=False)
            area_spec = AreaSpec.of(study, case, n_points, ext_grid, directions, method)
            if study.keep is None:
                check_result_size(case, len(horizon.steps) * n_points, "profiles and n_points", WITH_KEEP)
            return _area_of_each_step(study, case, area_spec)

        found: list[Any] = [None] * len(horizon.steps)
        blocks = Blocks.for_keep(
            study, 0 if study.keep is None else count("n_points", n_points, 1), parallel_within_block=True
        )
        for rows, own in in_each_part(study, horizon, areas_of_part, blocks):
            for place, row in enumerate(rows):
                found[row] = own if isinstance(own, Failure) else own[place]
        outcomes = dict(zip(horizon.steps, found, strict=True))
        areas = CapabilityAreas({step: own for step, own in outcomes.items() if isinstance(own, CapabilityResult)})
        areas.failed = study.failed(outcomes, len(found))
        return areas


def _area_of_each_step(study: Study, case: Case, area_spec: AreaSpec) -> list[CapabilityResult | Failure]:
    grid = with_starts_of_horizon(replace(case.grid, step_h=1.0), study.backend)
    runs = [range(grid.steps)[part] for part in pieces(grid.steps, _STEPS_IN_A_ROW)]
    outcomes: list[Any] = study.workers.map_groups(trace_steps, (grid, area_spec), runs, study.backend, "run of steps")
    for row, found in enumerate(outcomes):
        if isinstance(found, Area):
            study.backend.tally = found.tally
            outcomes[row] = _result(found, study, case.at_steps(np.array([row])))
    return outcomes


def _result(found: Area, study: Study, case: Case) -> CapabilityResult:
    corners = found.interface.reached(found.vertices.points)
    area = polygon.area(corners)
    fields = study.fields(
        replace(found.vertices, objective=area), tabulate(case, found.vertices.points, pd.RangeIndex(len(corners)))
    )
    points = pd.DataFrame({"p_mw": corners.real, "q_mvar": corners.imag})
    return CapabilityResult(
        **fields, points=points, base=pd.Series({"p_mw": found.base.real, "q_mvar": found.base.imag}), area=area
    )

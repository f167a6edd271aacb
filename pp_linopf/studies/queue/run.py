"""A whole queue of connection requests, each answered with the earlier ones in place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import option
from pp_linopf.connections.negligible import USUAL_NEGLIGIBLE, read_negligible
from pp_linopf.connections.requests import horizon_of
from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.sizes import WITH_KEEP, check_horizon_size
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import (
    Failure,
    Infeasible,
    InvalidInput,
    OutOfTime,
    SolverFailed,
    collecting_warnings,
    listed,
    warn,
    warn_once_of_each_kind,
)
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import BrokenLimits, ConnectedElement, GrantKind, OnFailure
from pp_linopf.reading.edits import as_profiles
from pp_linopf.reading.settings import with_own_tables
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.named_shapes import NamedShapes
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.studies.hosting.ceilings import SecurityOptions
from pp_linopf.studies.hosting.reading import read_voltage_change
from pp_linopf.studies.hosting.secure_cases import SecureCases
from pp_linopf.studies.queue import reporting
from pp_linopf.studies.queue.cautions import warn_if_grants_need_each_other, warn_of_the_net
from pp_linopf.studies.queue.network import LimitRules, Network
from pp_linopf.studies.queue.offers import Answer, OfferMaker
from pp_linopf.studies.queue.places import Places
from pp_linopf.studies.queue.requests import ConnectionRequest, read_request_table, read_requests
from pp_linopf.studies.queue.security import SecurityChecks
from pp_linopf.studies.queue.state import QueueState
from pp_linopf.studies.reinforcement.catalogue import read_catalogue
from pp_linopf.work.failures import forget_frames
from pp_linopf.work.workers import progress_bar
from pp_linopf.writing import PathLike


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConnectionsResult(Result):
    """The offers of `run_connections`. Its `objective` is the sum of the granted sizes, in MW.

    Its result tables are the power flows of the net with all granted connections, with a row for each step. Batteries
    stand idle in those.

    Attributes
    ----------
    offers : DataFrame
        A row for each request, with its `element` and `p_mw`, the best `bus`, and the `firm_mw` there. What stops that
        is in `limit_element`, `limit_index` and `limit`, with any `step` and `outage`. `curtailed_share` is the share
        of its energy that is lost at full size, and `flexible_mw` the largest size within its `max_curtailment`. With a
        place it has `distance_km`, and with a catalogue `cable_eur` and `reinforcement_eur`. `granted_mw` is what later
        requests find in place, `index` the label of its row in the built net, and `reason` says what else there is to
        know.
    measures : DataFrame
        With a catalogue, what must be built for each `request` in full, as `run_reinforcement` lists it.
    profiles : dict
        The profiles of the built net: your own, and those of the granted connections after curtailment.
    violations : DataFrame
        The limits that the built net breaks, as `run_pf_series` lists them. They were broken before, or lie within
        `negligible`.
    failed : Series
        The reason for each request that has no answer.
    edits : DataFrame
        A row for each cell that `apply_plan` writes.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> result = lo.run_connections(lo.networks.case33bw(), pd.DataFrame({"p_mw": [2.0, 2.0], "bus": [18, 17]}))
    >>> result.offers.firm_mw.round(2).tolist(), result.offers.limit[1]
    ([2.0, 1.11], 'max_vm_pu')
    """

    offers: pd.DataFrame
    measures: pd.DataFrame
    profiles: dict[tuple[str, str], Any]
    violations: pd.DataFrame
    failed: pd.Series
    edits: pd.DataFrame

    @property
    def years(self) -> pd.Index:
        """Empty, since a queue has no stages."""
        return pd.Index([], np.int64, name="year")

    def _years_of_edits(self) -> dict[str, Any]:
        reporting.refuse_changed_offers(self.offers, self.measures, self.edits)
        return dict.fromkeys([reporting.REINFORCEMENT, *map(reporting.name_of_request, self.offers.index.tolist())])

    def _figures(self) -> dict[str, Any]:
        offers = self.offers
        figures: dict[str, Any] = {
            "requests": len(offers),
            "firm_in_full": int((offers["firm_mw"] >= offers["p_mw"]).sum()),
        }
        figures |= {"requested_mw": float(offers["p_mw"].sum())}
        summed = [name for name in ("firm_mw", "granted_mw", "cable_eur") if name in offers]
        # Quotes for measures that are not built may name the same cable, so they do not add up.
        if (self.edits["measure"] == reporting.REINFORCEMENT).any():
            summed.append("reinforcement_eur")
        return figures | {name: float(offers[name].sum()) for name in summed} | {"failed": len(self.failed)}

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {name: own for name, own in super()._own_tables().items() if len(own) and name != "edits"}

    def _summary(self) -> dict[str, Any]:
        return {"requests": len(self.offers), "granted_mw": self.objective, "failed": len(self.failed)}


@takes(LongStudyKeywords)
def run_connections(
    net: pandapowerNet,
    requests: pd.DataFrame | PathLike,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    *,
    shapes: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    catalogue: pd.DataFrame | PathLike | None = None,
    grant: GrantKind = "firm",
    negligible: Mapping[str, float] | None = USUAL_NEGLIGIBLE,
    broken_limits: BrokenLimits = "stop",
    max_vm_change_pu: float | None = None,
    n_minus_1: bool = False,
    max_switching: int | None = None,
    min_short_circuit_ratio: float | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    n_jobs: int = 1,
    on_failure: OnFailure = "skip",
    **keywords: Unpack[LongStudyKeywords],
) -> ConnectionsResult:
    """Answer a queue of connection requests in its order: where, how much, with how much curtailment, and at what cost.

    Each request finds the earlier ones in place, and never takes from their energy. The offers hold under the exact
    power flow at every step, with the net's controllers acting and all else at its set point. The net is not changed:
    `apply_plan` writes the granted connections into it.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. A bus's `max_ikss_ka` is the fault level that its switchgear takes.
    requests : DataFrame or path
        A row for each, the oldest first: its size `p_mw`, and a `bus`, several buses, or a place as `x` and `y`.
        Optional columns are `name`, `element` ("sgen", "load" or "storage"), `shape`, `cos_phi`, `cos_phi_mode`,
        `max_curtailment`, `vn_kv` and `fault_current_pu`. A file is a CSV file or a workbook.
    profiles : dict or None, default None
        Study cases or a year, as for `run_pf_series`. None takes the net as it stands.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` and the summary's energies need it.
    shapes : DataFrame, dict of DataFrames or None, default None
        A column for each `shape` that a request names, with the output for each MW of size at each step. None takes
        SimBench's `net.profiles`.
    catalogue : DataFrame, path or None, default None
        As for `run_reinforcement`. Each offer then has the cost of a firm connection in full, and that of its cable.
    grant : {"firm", "flexible", "reinforced"}, default "firm"
        What later requests find in place. "firm" is the size that is never curtailed. "flexible" is the full size, or
        the largest within the request's `max_curtailment`, curtailed where the grid needs it. "reinforced" is the full
        size, with its measures built.
    negligible : dict or None, default {"vm_pu": 0.001, "loading_percent": 1.0}
        Changes that do not count, as for `run_hosting_capacity`, so that a full limit on one feeder does not stop a
        request on another. All requests together pass no limit by more than this. None keeps every limit strictly.
    broken_limits : {"stop", "tolerate"}, default "stop"
        For a limit that is broken before any request, and that `negligible` does not cover. "stop" offers nothing in
        that island. With "tolerate" the limit may stay broken, but must not get worse.
    max_vm_change_pu : float or None, default None
        The most by which each connection may move any voltage, before taps can react. It also holds for all new plants
        together, and for all new loads together.
    n_minus_1 : bool, default False
        Whether a firm size must leave every case secure that `run_contingencies` finds secure before the queue.
    max_switching : int or None, default None
        With `n_minus_1`, the most operations after a fault is isolated. None allows any number.
    min_short_circuit_ratio : float or None, default None
        The least ratio of the short circuit power at the bus, in MVA, to the size in MW of the new connections there.
    n_jobs : int, default 1
        The number of workers for the faults of `n_minus_1`; -1 takes every core. The requests are taken in turn.
    on_failure : {"raise", "skip"}, default "skip"
        With "skip", a request that has no answer is a row with its `reason`, and the queue goes on without it.
    extra_constraints : None, default None
        Not taken by this study.
    time_limit_s : float or None, default None
        Seconds for the whole call. Requests that are not answered by then fail.
    run_control : bool or None, default None
        Whether the net's controllers act. None is True here.

    Returns
    -------
    ConnectionsResult
        `offers` has a row for each request: its `bus`, `firm_mw`, the `limit` that stops it, the `curtailed_share` at
        full size, and with a catalogue `reinforcement_eur`. `profiles` are those of the built net.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong. A request that cannot be read is named by its row.
    Infeasible, SolverFailed
        If the net has no power flow without any request, if `time_limit_s` runs out before the first request's turn, or
        with `on_failure="raise"` if a request has no answer.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> requests = pd.DataFrame({"p_mw": [4.0, 1.0], "bus": [18, [17, 33]], "shape": "sun"})
    >>> sun = pd.DataFrame({"sun": [0.0, 0.6, 1.0, 0.6]})
    >>> offers = lo.run_connections(lo.networks.case33bw(), requests, shapes=sun).offers
    >>> offers.bus.tolist(), offers.curtailed_share.round(2).tolist()
    ([18, 17], [0.11, 0.45])
    """
    keywords["run_control"] = True if keywords.get("run_control") is None else keywords["run_control"]
    with studying(net, "successive", n_jobs=n_jobs, **keywords) as study:
        skips, grant = option("on_failure", on_failure, OnFailure) == "skip", option("grant", grant, GrantKind)
        if keywords.get("extra_constraints") is not None:
            raise InvalidInput("extra_constraints cannot be told by power flows, so a queue takes none")
        if grant == "reinforced" and catalogue is None:
            raise InvalidInput("grant='reinforced' needs a catalogue")
        tolerate = option("broken_limits", broken_limits, BrokenLimits) == "tolerate"
        rules = LimitRules(read_negligible(negligible), tolerate, read_voltage_change(max_vm_change_pu))
        further = SecurityOptions.read(n_minus_1, max_switching, min_short_circuit_ratio)
        study.net, table = with_own_tables(study.net), read_request_table(requests)
        for name in get_args(ConnectedElement):  # New rows must fill the columns of an empty table too.
            study.net[name] = Tables(net)[name].frame.copy()
        tables, named = Tables(study.net), NamedShapes(study.net, shapes) if table["shape"].notna().any() else None
        if shapes is not None and named is None:
            warn("shapes have no effect, since no request names one in its column `shape`")
        horizon = horizon_of(study, profiles, step_h, weights, charging, named and named.steps_beside(profiles))
        if study.keep is None:
            check_horizon_size(study.net, horizon, 1, WITH_KEEP)
        queue = read_requests(table, tables, horizon, named)
        offers = None if catalogue is None else read_catalogue(tables, catalogue)
        with collecting_warnings() as messages:
            network = Network(study.on_net(study.net), horizon, rules)
        warn_once_of_each_kind(messages)
        warn_of_the_net(network, queue)
        places = Places(tables, network.one_step, network.supplied, offers or (), queue)
        secure = None
        if further.n_minus_1:
            secure = SecureCases.of(study, horizon, places.buses_of(queue), further.most_operations)
        maker = OfferMaker(places, SecurityChecks(further.least_ratio, secure), grant, offers)
        answers, in_place = _in_turn(study, maker, QueueState(network), queue, skips)
        unused = {
            "name": table["name"].isna().all(),
            "step": profiles is None and named is None,
            "outage": secure is None,
            "flexible_mw": grant != "flexible" and table["max_curtailment"].isna().all(),
            "distance_km": table["x"].isna().all(),
            "cable_eur": offers is None or table["x"].isna().all(),
            "reinforcement_eur": offers is None,
        }
        return _result(study, queue, answers, in_place, profiles, [name for name in unused if unused[name]])


def _in_turn(
    study: Study, maker: OfferMaker, in_place: QueueState, queue: list[ConnectionRequest], skips_failures: bool
) -> tuple[list[Answer | Failure], QueueState]:
    """The answers, and what they leave in place."""
    answers: list[Answer | Failure] = []
    with collecting_warnings() as messages, progress_bar(study.workers.progress, len(queue), "request") as bar:
        for request in queue:
            try:
                if study.backend.out_of_time:
                    raise OutOfTime()
                answer, in_place = maker.answer(in_place, request)
                answers.append(answer)
            except (Infeasible, SolverFailed) as error:
                if not skips_failures:
                    error.args = (f"requests row {request.label}: {error}",)
                    raise
                answers.append(forget_frames(error))
            bar.update()
    for message in dict.fromkeys(messages):
        warn(message)
    return answers, in_place


def _result(
    study: Study,
    queue: list[ConnectionRequest],
    answers: list[Answer | Failure],
    in_place: QueueState,
    profiles: Any,
    unused_columns: list[str],
) -> ConnectionsResult:
    study.backend.deadline = np.inf  # The offers are there, and must not be lost for want of their tables.
    built = reporting.built_net(in_place)
    record, violations = reporting.series_of(in_place, built)
    offers, names = reporting.offers_table(queue, answers, built).drop(columns=unused_columns), Names(record)
    offers = names.beside(offers, "bus_name", "bus", offers["bus"])
    offers = names.beside(offers, "limit_name", offers["limit_element"].tolist(), offers["limit_index"])
    failed = offers["reason"][offers["firm_mw"].isna()].rename(None)
    if len(failed):
        warn(
            f"requests row {listed(failed.index)}: no answer, and the queue went on without. The first: "
            f"{failed.iloc[0]}"
        )
    if (
        "reinforcement_eur" in offers
        and (unplanned := offers["reinforcement_eur"].isna() & offers["firm_mw"].notna()).any()
    ):
        warn(
            f"requests row {listed(offers.index[unplanned])}: the catalogue gives no firm connection in full. "
            "See `reason`"
        )
    warn_if_grants_need_each_other(in_place)
    return ConnectionsResult(
        **study.fields(Optimum(points=OperatingPoints({}), objective=float(offers["granted_mw"].sum())), record),
        offers=offers,
        measures=names.beside_limits(reporting.measures_table(queue, answers)),
        profiles=as_profiles(built.study.net, built.horizon, profiles),
        violations=violations.drop(columns=[name for name in unused_columns if name == "step"]),
        failed=failed,
        edits=reporting.edits_of(Tables(study.net), in_place.plans, in_place.grants, built),
    )

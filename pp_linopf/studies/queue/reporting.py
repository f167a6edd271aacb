"""The answers of a queue as the tables of its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.parts import Blocks
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, Infeasible, InvalidInput, collecting_warnings, listed
from pp_linopf.reading.edits import Edits, with_profiles
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.facts import WIDENED
from pp_linopf.results.plans import edits_table
from pp_linopf.results.record import ResultTables
from pp_linopf.studies.pf_series.run import power_flow_series
from pp_linopf.studies.queue.checks import JOINT_CHANGE
from pp_linopf.studies.queue.grants import (
    IDLE,
    Connected,
    Grant,
    with_batteries,
    with_grants,
)
from pp_linopf.studies.queue.offers import Answer
from pp_linopf.studies.queue.reinforcing import cost_of
from pp_linopf.studies.queue.requests import DRAWS, FEEDS, ConnectionRequest
from pp_linopf.studies.queue.state import QueueState
from pp_linopf.studies.reinforcement.reporting import MEASURE_COLUMNS

REINFORCEMENT = "reinforcement"
"""The name in `edits` of all that the measures write."""

_OFFER_COLUMNS = {
    "name": object, "element": object, "p_mw": float, "bus": object, "firm_mw": float, "limit_element": object,
    "limit_index": object, "limit": object, "step": object, "outage": object, "curtailed_share": float,
    "flexible_mw": float, "distance_km": float, "cable_eur": float, "reinforcement_eur": float, "granted_mw": float,
    "index": object, "reason": object,
}  # fmt: skip


def name_of_request(label: Any) -> str:
    """It ties a row of `offers` to its `edits`."""
    return f"request {label!r}".replace(" + ", "+")


def built_net(in_place: QueueState) -> Connected:
    """With the batteries idle. One that may not always use its full power has that in the profiles of its limits."""
    network, grants = in_place.network, in_place.grants
    built = in_place.as_net(with_batteries(grants, IDLE))
    batteries, first = [own for own in grants if own.request.is_battery], network.tables["storage"].size
    ranges = {
        ("storage", column): {
            first + number: -direction * own.outputs[direction]
            for number, own in enumerate(batteries)
            if (own.outputs[direction] != own.size_mw).any()
        }
        for column, direction in (("min_p_mw", FEEDS), ("max_p_mw", DRAWS))
    }
    ranges = {key: own for key, own in ranges.items() if own}
    return built._replace(horizon=with_profiles(built.horizon, Tables(built.study.net), ranges))


def offers_table(
    requests: Sequence[ConnectionRequest], answers: Sequence[Answer | Failure], built: Connected
) -> pd.DataFrame:
    """With all columns, of which the study drops those that its arguments leave empty."""
    new_rows = (label for edits in built.edits for rows in edits.values() for label in rows)
    rows = []
    for request, answer in zip(requests, answers, strict=True):
        row = {"name": request.name, "element": request.element, "p_mw": request.p_mw, "granted_mw": 0.0}
        if isinstance(answer, Answer):
            row |= _cells_of(answer, built.horizon.steps)
            row |= {} if answer.grant is None else {"granted_mw": answer.grant.size_mw, "index": next(new_rows)}
        rows.append(row if isinstance(answer, Answer) else row | {"reason": " ".join(str(answer).split())})
    columns = {
        name: pd.Series([row.get(name, np.nan if kind is float else None) for row in rows], dtype=kind)
        for name, kind in _OFFER_COLUMNS.items()
    }
    return pd.DataFrame(columns).set_axis(
        pd.Index([own.label for own in requests], name="request", tupleize_cols=False)
    )


def _cells_of(answer: Answer, steps: pd.Index) -> dict[str, Any]:
    cells = answer.candidate._asdict() | {"firm_mw": answer.firm_mw, "flexible_mw": answer.flexible_mw}
    cells["curtailed_share"], reasons = answer.curtailed_share, []
    if (stop := answer.stop) is not None and (limit := answer.limit) is not None:
        label = limit.label.item() if isinstance(limit.label, np.generic) else limit.label
        cells |= {"limit_element": limit.element, "limit_index": label, "limit": limit.limit, "outage": stop.outage}
        cells["step"] = None if stop.step is None else steps[[stop.step]].tolist()[0]
        if stop.check is not None and stop.check.kind == JOINT_CHANGE:
            reasons.append("the voltage change is that of all new connections together")
        if stop.check is not None and answer.is_battery:
            reasons.append(
                f"the limit is reached when it {'charges' if stop.check.direction == DRAWS else 'discharges'}"
            )
    if answer.is_cut_by_short_circuits:
        reasons.append("a short circuit check forbids the full size, however it is curtailed")
    if isinstance(answer.measures, Infeasible):
        reasons.append(str(answer.measures))
    elif answer.measures is not None:
        cells["reinforcement_eur"] = cost_of(answer.measures)
    return cells | {"reason": "; ".join(reasons)}


def measures_table(requests: Sequence[ConnectionRequest], answers: Sequence[Answer | Failure]) -> pd.DataFrame:
    kinds = {"request": object} | {name: kind for name, kind in MEASURE_COLUMNS.items() if name != "year"}
    rows = [
        {"request": request.label} | row
        for request, answer in zip(requests, answers, strict=True)
        if isinstance(answer, Answer) and isinstance(answer.measures, list)
        for table in answer.measures
        for row in table.to_dict("records")
    ]
    return pd.DataFrame({name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in kinds.items()})


def edits_of(tables: Tables, plans: Sequence[Edits], grants: Sequence[Grant], built: Connected) -> pd.DataFrame:
    """`tables` are those of the net as it came."""
    parts = [(REINFORCEMENT, None, own) for own in plans]
    parts += [(name_of_request(own.request.label), None, edits) for own, edits in zip(grants, built.edits, strict=True)]
    return edits_table(parts, tables)


def series_of(in_place: QueueState, built: Connected) -> tuple[ResultTables, pd.DataFrame]:
    """The power flows of the built net, and the user's limits that they break."""
    horizon: Horizon = built.horizon
    with collecting_warnings():  # They were given for the net as it came.
        series = power_flow_series(built.study, horizon, Study.read, Blocks.for_keep(built.study))
    record = replace(series._record, step_h=horizon.step_h)
    if (
        len(series.violations)
        and in_place.network.rules.negligible
        and record.facts is not None
        and not record.is_partial
    ):
        record.facts.update(_widened_limits(in_place))
    return record, series.violations.drop(columns=["hours"] * (horizon.step_h is None))


def _widened_limits(in_place: QueueState) -> dict[str, Array]:
    """The facts by which `verify` judges: each limit that is near, at what `negligible` allows the whole queue."""
    network, facts = in_place.network, dict[str, Array]()
    directions = with_batteries(in_place.grants, IDLE)
    for steps, grid in network.windows(network.every):
        roomy = in_place.with_room_at(with_grants(grid, in_place.grants, directions, steps), None)
        for (table, column), values in in_place.widened_limits(steps, roomy).items():
            name = f"{WIDENED}{table}.{column}"
            if name not in facts:
                facts[name] = np.full((len(network.every), values.shape[1]), np.nan)
            facts[name][steps] = values
    return facts


def refuse_changed_offers(offers: pd.DataFrame, measures: pd.DataFrame, edits: pd.DataFrame) -> None:
    """Later offers count on earlier sizes and measures. An offer may be dropped, but neither may be changed."""
    changed = []
    for label, offer in offers.iterrows():
        cells = edits[(edits["measure"] == name_of_request(label)) & edits["column"].isin(["p_mw", "max_p_mw"])]
        has_size = np.isclose(offer["granted_mw"], np.nanmax([0.0, *cells["value"].astype(float)]))
        cost_eur = measures["cost_eur"][measures["request"].map(name_of_request) == name_of_request(label)].sum()
        if not (has_size and np.isclose(np.nan_to_num(offer.get("reinforcement_eur", 0.0)), cost_eur)):
            changed.append(label)
    if changed:
        raise InvalidInput(
            f"request {listed(changed)}: its granted_mw or its measures were changed in the result, and later offers "
            "count on them. Change the requests or the catalogue instead, and answer the queue again"
        )

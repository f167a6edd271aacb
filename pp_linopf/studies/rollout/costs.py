"""What it costs to reinforce a grid for each of its draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, collecting_warnings
from pp_linopf.reading.edits import edited
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.reinforcement.catalogue import Offer
from pp_linopf.studies.reinforcement.cheapest import cheapest_plan
from pp_linopf.studies.reinforcement.necessity import causes
from pp_linopf.studies.rollout.building import BuiltDraw


def costs_of(
    study: Study, horizon: Horizon, shapes: Array, offers: Sequence[Offer], built: Sequence[BuiltDraw]
) -> list[float]:
    """The least investment for each draw, from the net as it is today. It is infinite if no plan is found."""
    known: dict[tuple[Any, ...], float] = {}  # On a small grid, many draws are the same.
    keys = [tuple((table, own["name"], own["bus"]) for table, _, own in draw.units) for draw in built]
    for key, draw in zip(keys, built, strict=True):
        if key in known:
            continue
        try:
            with collecting_warnings():  # Those of the net were given when it was read.
                with_units = study.on_net(edited(draw.tables, draw.edits))
                report = cheapest_plan(with_units, draw.horizon(horizon, shapes), offers)
            known[key] = float(report.measures(causes(report.planner, report.plan))["cost_eur"].sum())
        except Infeasible:
            known[key] = np.inf
    return [known[key] for key in keys]

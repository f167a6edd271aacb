"""Warnings about a grid's figures that are right as they were asked for, and could still mislead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.reading.checks.fixed_batteries import warn_of_endless_storage
from pp_linopf.reading.elements.standard_types import LEVELS_KV
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.rollout.draws import CUSTOMER_TABLES, Draws
from pp_linopf.studies.rollout.forecast import Forecast

_MOST_LV_MW = 0.5
"""No house has a larger unit, so a larger size is likely in kW."""


def warn_of_grid(tables: Tables, horizon: Horizon, forecast: Forecast, draws: Draws) -> None:
    if tables.has_rows("storage"):
        warn_of_endless_storage(Tables(tables.net, horizon.overlay_at(0)), horizon.longest_period_h)
    sizes, kv = forecast.technologies["p_mw"], tables["bus"].numbers("vn_kv")[tables["bus"].positions(draws.buses)]
    if sizes.max() > _MOST_LV_MW and kv.max() <= LEVELS_KV["LV"][1]:
        warn(f"technology {listed(sizes.index[sizes > _MOST_LV_MW])}: p_mw is in MW, and this one looks like kW")
    if not forecast.is_unbalanced and any(tables.has_rows(f"asymmetric_{own}") for own in ("load", "sgen")):
        warn(
            "no new unit is single-phase, so the net's asymmetric loads and plants are spread evenly over the phases. "
            "For a study in three phases, add a technology with phases=1, if need be with a share of 0"
        )
    _warn_of_unused_weights(tables, forecast)


def _warn_of_unused_weights(tables: Tables, forecast: Forecast) -> None:
    """Those of a technology that is not studied are no mistake, as long as each one that is has its own."""
    wanted = {f"weight_{name}" for name in forecast.technologies.index}
    for table in (tables[name] for name in CUSTOMER_TABLES if tables.has_rows(name)):
        given = {column for column in table.frame.columns if "weight" in str(column).lower()}
        if given - wanted and wanted - given:
            warn(
                f"{table.name}: the column {listed(sorted(given - wanted))} is not used. The weights of the "
                f"technologies go by the names {listed(sorted(wanted))}"
            )


def warn_of_rows_left_out(tables: Tables, profiles: Mapping[tuple[str, str], Any]) -> None:
    """For profiles that a whole fleet shares. They were likely made for another of its grids."""
    for (name, column), frame in profiles.items():
        if len(left_out := tables[name].index.difference(frame.columns)):
            warn(
                f"{name} {listed(left_out)}: all grids share the same profiles, which have no {column} for it. Give "
                "them by grid, or as a function of the net"
            )


def warn_of_costs(cost_eur: Array, is_broken: Array) -> None:
    """Both are years x samples. A draw that is not priced has NaN."""
    is_priced = ~np.isnan(cost_eur)
    if np.isinf(cost_eur).any():
        warn("for some draws no plan was found with this catalogue. They cost inf: add stronger measures to it")
    if is_priced.any() and (is_broken.any(axis=1) & ~(is_broken & is_priced).any(axis=1)).any():
        warn(
            "in some year it can break, but none of the priced samples does, so its cost shows as 0. Raise cost_samples"
        )

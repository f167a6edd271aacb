"""From the verdicts of each grid to the tables of a rollout's result."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.studies.rollout.one_grid import GridVerdicts

_Z_95 = 1.959964
_PERCENTS = (10, 50, 90)
_COST_COLUMNS = ["cost_mean_eur", *(f"cost_p{own}_eur" for own in _PERCENTS)]
_LIMIT_COLUMNS = ("limit_element", "limit_index", "limit")

Found = dict[Hashable, GridVerdicts | Exception]


def wilson_interval(share: Array, samples: int) -> tuple[Array, Array]:
    """Of 95 %. Unlike the plain normal interval, it is not empty where no draw or every draw has broken."""
    z2_over_n = _Z_95**2 / samples
    middle = (share + z2_over_n / 2) / (1 + z2_over_n)
    half = np.sqrt(z2_over_n * share * (1 - share) + z2_over_n**2 / 4) / (1 + z2_over_n)
    return np.where(share == 0, 0.0, middle - half), np.where(share == 1, 1.0, middle + half)


def _cost_figures(cost_eur: Array) -> Array:
    """From years x samples. Each quantile is the cost of a true draw, so an infinite one spoils no other."""
    priced = cost_eur[:, ~np.isnan(cost_eur[0])]
    if not priced.size:
        return np.full((len(cost_eur), len(_COST_COLUMNS)), np.nan)
    return np.column_stack((priced.mean(axis=1), np.percentile(priced, _PERCENTS, axis=1, method="inverted_cdf").T))


def _index(levels: dict[str, Sequence[Any]]) -> pd.MultiIndex:
    """Every combination, in the order given. It takes a byte or two for each row and level."""
    codes = np.indices([len(own) for own in levels.values()], np.int32).reshape(len(levels), -1)
    return pd.MultiIndex([pd.Index(own) for own in levels.values()], codes, names=list(levels), verify_integrity=False)


def risk_table(found: Found, years: list[int], samples: int, has_costs: bool) -> pd.DataFrame:
    figures: Array = np.full((len(found), len(years), 2 + len(_COST_COLUMNS)), np.nan)
    words: Array = np.full((len(found), len(years), 4), None, object)
    already_broken = np.zeros((len(found), len(years)), bool)
    for row, own in enumerate(found.values()):
        words[row, :, 3] = own.why_no_costs if isinstance(own, GridVerdicts) else " ".join(str(own).split())
        if isinstance(own, GridVerdicts):
            figures[row, :, 0], figures[row, :, 1] = (own.limit >= 0).mean(axis=1), own.customers
            figures[row, :, 2:] = np.nan if own.cost_eur is None else _cost_figures(own.cost_eur)
            words[row, :, :3] = np.array([name or (None,) * 3 for name in own.most_frequent], object)
            already_broken[row] = own.already_broken
    figures, words = figures.reshape(already_broken.size, -1), words.reshape(already_broken.size, -1)
    columns = dict(
        zip(("probability", "low", "high"), (figures[:, 0], *wilson_interval(figures[:, 0], samples)), strict=True)
    )
    columns |= dict(zip(_LIMIT_COLUMNS, words.T, strict=False)) | {"already_broken": already_broken.ravel()}
    columns |= dict(zip(_COST_COLUMNS, figures.T[2:], strict=True)) if has_costs else {}
    index = _index({"grid": list(found), "year": years})
    objects = {
        name: pd.Series(own, index, object)
        for name, own in (columns | {"reason": words[:, 3]}).items()
        if own.dtype == object
    }
    return pd.DataFrame(columns | {"customers": figures[:, 1]} | objects, index)


def samples_table(found: Found, years: list[int], samples: int, has_costs: bool) -> pd.DataFrame:
    """A fleet has a million rows here, so its words are categories."""
    solved = {name: own for name, own in found.items() if isinstance(own, GridVerdicts)}
    grids, none = list(solved.values()), np.empty(0)
    columns: dict[str, Any] = {"broken": np.concatenate([none > 0, *(own.limit.ravel() >= 0 for own in grids)])}
    for place, name in enumerate(_LIMIT_COLUMNS):
        columns[name] = _categories([([limit[place] for limit in own.limits], own.limit) for own in grids])
    columns["step"] = _categories([(own.steps, own.step) for own in grids])
    if has_costs:
        columns["cost_eur"] = np.concatenate(
            [none, *(own.cost_eur.ravel() for own in grids if own.cost_eur is not None)]
        )
    return pd.DataFrame(columns, _index({"grid": list(solved), "year": years, "sample": range(samples)}))


def _categories(parts: list[tuple[list[Any], Array]]) -> pd.Categorical:
    """From each grid's values, and its places among them. A place of -1, or a value of None, is missing."""
    known: dict[Any, int] = {}
    codes = [np.empty(0, np.int32)]
    for values, places in parts:
        own = [-1 if value is None else known.setdefault(value, len(known)) for value in values]
        codes.append(np.array([*own, -1], np.int32)[places.ravel()])
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(list(known), object, tupleize_cols=False))


def fleet_table(found: Found, years: list[int], has_costs: bool) -> pd.DataFrame:
    """The grids are independent, so the sum over one sample of each is a sample of the fleet."""
    grids = [own for own in found.values() if isinstance(own, GridVerdicts)]
    columns: dict[str, Any] = {"grids": len(grids), "failed": len(found) - len(grids)}
    columns["expected_broken"] = np.sum([(own.limit >= 0).mean(axis=1) for own in grids], axis=0) if grids else np.nan
    if has_costs:
        costs = [own.cost_eur for own in grids if own.cost_eur is not None]
        figures = _cost_figures(np.sum(costs, axis=0)) if costs else np.full((len(years), len(_COST_COLUMNS)), np.nan)
        columns |= dict(zip(_COST_COLUMNS, figures.T, strict=True))
    return pd.DataFrame(columns, pd.Index(years, name="year"))

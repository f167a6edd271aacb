"""Profiles in SimBench's format, as an overlay on the net's columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.tables import Overlay, Tables

_RANGES = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_POWER = ("p_mw", "q_mvar", "scaling", *_RANGES)
_BRANCH = ("max_loading_percent", "max_angle_degree", *_RANGES)
_PHASES = ("scaling", *(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"))
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
VARYING = {
    "load": (*_POWER, "shedding_cost_eur_per_mw"),
    "sgen": _POWER,
    "storage": _POWER,
    "gen": ("p_mw", "vm_pu", "scaling", *_RANGES),
    "ext_grid": ("vm_pu", "va_degree", *_RANGES),
    "bus": ("min_vm_pu", "max_vm_pu"),
    "line": _BRANCH,
    "trafo": (*_BRANCH, "tap_pos", "tap_cost_eur"),
    "trafo3w": ("max_loading_percent", "tap_pos", "tap_cost_eur"),
    "shunt": ("step",),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "ward": _WARD,
    "xward": (*_WARD, "vm_pu"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "dcline": ("p_mw", "max_p_mw", "vm_from_pu", "vm_to_pu"),
    "poly_cost": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


@dataclass(frozen=True)
class Horizon:
    steps: pd.Index
    overlay: Overlay

    def hours(self, step_h: float | None) -> float:
        """The length of a step: from a time index, which must be even, or else from `step_h`."""
        if step_h is not None and number("step_h", step_h, 0.0) == 0:
            raise InvalidInput("step_h must be a positive number, not 0")
        steps = self.steps
        if steps.inferred_type == "datetime":
            steps = pd.to_datetime(steps, utc=True)
        if isinstance(steps, pd.PeriodIndex):
            steps = steps.to_timestamp()
        if not isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) or len(steps) < 2:
            if step_h is None:
                raise InvalidInput("step_h is required, since the profiles have no DatetimeIndex to take it from")
            return float(step_h)
        lengths = np.asarray((steps[1:] - steps[:-1]) / pd.Timedelta(hours=1))
        uneven = ~(np.abs(lengths - lengths[0]) < 1e-9) | (lengths <= 0)
        if uneven.any():
            at = int(np.argmax(uneven))
            raise InvalidInput(
                f"profiles {listed(self.overlay, 3)}: steps must rise evenly, but {self.steps[at + 1]} comes "
                f"{lengths[at]:g} h "
                f"after the one before, and the first step is {lengths[0]:g} h. Across a clock change, give the "
                "index its time zone"
            )
        if step_h is not None and abs(step_h - lengths[0]) > 1e-9:
            raise InvalidInput(f"step_h = {step_h} contradicts the profiles' index, whose step is {lengths[0]:g} h")
        return float(lengths[0])


def read_profiles(net: Any, profiles: Any) -> Horizon:
    """Elements without a column keep the value in their table."""
    tables = Tables(net)
    if not isinstance(profiles, Mapping):
        raise InvalidInput(
            f"profiles must be a dict like {{('load', 'p_mw'): DataFrame}}, not {type(profiles).__name__}"
        )
    overlay: dict[tuple[str, str], Array] = {}
    steps, bare, first = None, None, None
    for key, frame in profiles.items():
        problem = None
        if not isinstance(frame, pd.DataFrame):
            problem = f"must be a DataFrame with a row a step and a column an element, not {type(frame).__name__}"
        elif frame.empty:
            bare = frame.index if len(frame.index) else bare
        elif not (isinstance(key, tuple) and len(key) == 2 and key[0] in VARYING):
            problem = f"the key must be (table, column), with a table among {listed(VARYING, 20)}"
        elif key[1] not in VARYING[key[0]]:
            problem = f"this column cannot vary in time; these can: {listed(VARYING[key[0]], 20)}"
        else:
            steps, first = (frame.index, key) if steps is None else (steps, first)
            problem = _index_problem(frame.index, steps, first) or _add(overlay, key, frame, tables[key[0]].index)
        if problem:
            tables.findings.append(f"profile {key!r}: {problem}")
    tables.raise_findings()
    steps = bare if steps is None else steps
    if steps is None:
        raise InvalidInput("profiles has no steps: give at least one DataFrame with rows")
    if ("sgen", "p_mw") in overlay:
        overlay |= _lowered_minimum(Tables(net, overlay))
    return Horizon(steps, overlay)


def _index_problem(index: pd.Index, steps: pd.Index, first: Any) -> str | None:
    if not index.is_unique:
        return f"step {index[index.duplicated()][0]} occurs twice. Across a clock change, give the index its time zone"
    if index.equals(steps):
        return None
    differing = [own for own, other in zip(index, steps, strict=False) if own != other]
    longer = index if len(index) > len(steps) else steps
    if not differing and len(index) == len(steps):
        return None
    return (
        f"its index differs from that of {first!r}, first at step "
        f"{(differing or longer[min(len(index), len(steps)) :])[0]}"
    )


def _add(
    overlay: dict[tuple[str, str], Array], key: tuple[str, str], frame: pd.DataFrame, labels: pd.Index
) -> str | None:
    rows = labels.get_indexer(frame.columns)
    if (rows < 0).any():
        as_text = pd.Index(labels.astype(str)).get_indexer(frame.columns.astype(str).str.strip().str.removesuffix(".0"))
        rows = np.where(rows < 0, as_text, rows)
    if (rows < 0).any():
        return f"net.{key[0]} has no label {listed(map(repr, frame.columns[rows < 0].tolist()))}"
    if len(np.unique(rows)) < len(rows):
        return f"label {labels[rows[pd.Index(rows).duplicated()]][0]} has two columns"
    try:
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.isnan(values) if key[1].startswith(("min_", "max_")) else ~np.isfinite(values)
    if bad.any():
        step, column = np.argwhere(bad)[0]
        return (
            f"{key[0]} {frame.columns[column]} at step {frame.index[step]} is NaN or no finite number: "
            f"{frame.iat[step, column]}"
        )
    overlay[key] = np.full((len(frame), len(labels)), np.nan)
    overlay[key][:, rows] = values
    return None


def _lowered_minimum(tables: Tables) -> dict[tuple[str, str], Array]:
    """A controllable sgen cannot be made to give more than is available."""
    sgen = tables["sgen"]
    available, least = tables.overlay["sgen", "p_mw"] * sgen.series("scaling", 1.0), sgen.series("min_p_mw", 0.0)
    short = (available < least) & sgen.flags("controllable", False)
    return {("sgen", "min_p_mw"): np.where(short, available, least)} if short.any() else {}

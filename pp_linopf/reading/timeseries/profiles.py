"""Profiles in SimBench's format, as an overlay on the net's columns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.reading.checks.plausibility import warn_if_implausible, warn_if_overruled
from pp_linopf.reading.checks.relevance import mark_rows_that_matter
from pp_linopf.reading.elements import redispatch, tariffs
from pp_linopf.reading.elements.units import profiled_sgens
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.tables import STATE_COLUMNS, Table, Tables, as_number, as_truth
from pp_linopf.reading.timeseries.charging_on_arrival import with_vehicles_in_loads
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.shapes import ShapedProfile
from pp_linopf.reading.timeseries.times import check_zones, held_rows, same_times
from pp_linopf.reading.topology import read_topology

_RANGES = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_POWER = ("p_mw", "q_mvar", "scaling", *_RANGES)
_BRANCH = ("max_loading_percent", "max_s_mva", "max_angle_degree", *_RANGES)
_PHASES = ("scaling", *(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"))
_PHASE_RANGES = tuple(f"{end}_{column}" for end in ("min", "max") for column in _PHASES[1:])
_ENERGY = ("min_e_mwh", "max_e_mwh")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_NUMBERS = {
    "load": (*_POWER, "shedding_cost_eur_per_mw", "shedding_floor_mw", *_ENERGY),
    "sgen": _POWER,
    "storage": (*_POWER, *_ENERGY, "drain_mw", "cop"),
    "gen": ("p_mw", "vm_pu", "scaling", *_RANGES),
    "ext_grid": ("vm_pu", "va_degree", *_RANGES, *tariffs.PRICES),
    "bus": ("min_vm_pu", "max_vm_pu", "max_unbalance_percent"),
    "line": _BRANCH,
    "trafo": (*_BRANCH, "tap_pos", "tap_cost_eur"),
    "trafo3w": ("max_loading_percent", "tap_pos", "tap_cost_eur"),
    "impedance": ("max_s_mva",),
    "shunt": ("step",),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "ward": _WARD,
    "xward": (*_WARD, "vm_pu"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": (*_PHASES, *_RANGES, *_PHASE_RANGES),
    "dcline": ("p_mw", "max_p_mw", "vm_from_pu", "vm_to_pu"),
    "poly_cost": (
        "cp0_eur",
        "cp1_eur_per_mw",
        "cp2_eur_per_mw2",
        "cq0_eur",
        "cq1_eur_per_mvar",
        "cq2_eur_per_mvar2",
        *redispatch.COLUMNS,
    ),
}
VARYING = {name: (*own, *["in_service"] * (name != "poly_cost")) for name, own in _NUMBERS.items()} | {
    "switch": ("closed",)
}


def expanded(net: pandapowerNet, horizon: Horizon) -> Horizon:
    """With a value for each step and row in its `overlay`, so that the net can be read for it."""
    if horizon.compact:
        horizon = horizon.changed({key: own.expanded() for key, own in horizon.compact.items()})
        horizon = horizon.changed(_lowered_minimum(Tables(net, horizon.overlay)))
    return replace(with_vehicles_in_loads(net, horizon), adds_vehicles=False) if horizon.adds_vehicles else horizon


def _warn_of_lost_p_shapes(profiles: Mapping[tuple[str, str], CompactProfile], tables: Tables) -> None:
    """`shapes | {("load", "p_mw"): one_meter}` replaces the P of all loads, and leaves their Q."""
    for (name, column), of_q in profiles.items():
        of_p = profiles.get((name, "p_mw")) if column == "q_mvar" and of_q.shape_of is not None else None
        if of_p is not None and len(rows := np.setdiff1d(of_q.rows, of_p.rows)):
            warn(
                f"{name} {listed(tables[name].labels[rows])}: q_mvar follows a shape, but p_mw has no profile. Another "
                "profile of p_mw replaces the shapes of all elements: give that series a shape of its own instead"
            )


def read_compact_horizon(net: pandapowerNet, profiles: Any) -> Horizon:
    """Elements without a column keep the value in their table. Steps keep the labels that they came with."""
    if not isinstance(profiles, Mapping):
        raise InvalidInput(
            f"profiles must be a dict like {{('load', 'p_mw'): DataFrame}}, not {type(profiles).__name__}"
        )
    switches = any(isinstance(key, tuple) and key[-1] in STATE_COLUMNS for key in profiles if key)
    reader, problems = _Reader(Tables(net), switches), []
    # Prices that have other steps come last, since they take those of the others.
    differ = len({len(frame) for frame in profiles.values() if isinstance(frame, pd.DataFrame | ShapedProfile)}) > 1
    for key, frame in sorted(profiles.items(), key=lambda profile: differ and is_price(profile[0])):
        try:
            reader.add(key, frame)
        except InvalidInput as error:
            problems.append(str(error))
    steps = reader.bare_steps if reader.steps is None else reader.steps
    if steps is None and not problems:
        problems.append("profiles has no steps: give at least one DataFrame with rows")
    # What is wrong with the net itself is left to `read_net`, which knows the rows that matter.
    reader.tables.errors[:] = problems
    reader.tables.raise_errors()
    reader.tables.issue_warnings()
    _warn_of_lost_p_shapes(reader.profiles, reader.tables)
    warn_if_overruled(at_extremes := reader.tables.variant(reader.extremes), reader.profiles)
    at_extremes.issue_warnings()
    return replace(Horizon.of(steps, {}), compact=reader.profiles)


def is_price(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and "_eur_per_" in str(key[1])


def held_over(prices: pd.DataFrame, steps: pd.Index, what: str) -> pd.DataFrame:
    """A price holds until its step ends, so hours fit quarter hours. Prices that do not fit come back unchanged."""
    if prices.index.equals(steps):
        return prices
    check_zones(prices.index, steps, what)
    rows = held_rows(prices.index, steps)
    return prices if rows is None else prices.iloc[rows].set_axis(steps)


class _Reader:
    """Collects frame after frame. `steps` are those of the first frame with values, which is `first_key`."""

    def __init__(self, tables: Tables, switches: bool) -> None:
        self.tables = tables
        self._relevant = cache(partial(_with_rows_that_matter, tables.net, switches))
        self.profiles: dict[tuple[str, str], CompactProfile] = {}
        self.extremes: dict[tuple[str, str], Array] = {}
        """Of each profile, as an overlay of two steps: each row's lowest value, and its highest."""
        self.steps: pd.Index | None = None
        self.first_key: Any = None
        self.bare_steps: pd.Index | None = None
        """The steps of a frame without columns, which count if no frame has any."""

    def add(self, key: Any, frame: Any) -> None:
        what = f"profile {key!r}"
        if not isinstance(frame, pd.DataFrame | ShapedProfile):
            raise InvalidInput(
                f"{what}: must be a DataFrame with a row a step and a column an element, not {type(frame).__name__}"
            )
        if isinstance(frame, pd.DataFrame):
            frame = self._without_empty_margins(what, frame)
        elif len(frame.index) != len(frame):
            raise InvalidInput(f"{what}: its index has {len(frame.index):,} labels for {len(frame):,} steps")
        known_table = isinstance(key, tuple) and len(key) == 2 and key[0] in VARYING
        if frame.empty:
            self.bare_steps = frame.index if len(frame.index) else self.bare_steps
            if known_table and self.tables[key[0]].size:
                self._warn_of_empty(what, key[0], frame)
            return
        if not known_table:
            raise InvalidInput(f"{what}: the key must be (table, column), with a table among {listed(VARYING, 20)}")
        if key[1] not in VARYING[key[0]]:
            raise InvalidInput(f"{what}: this column cannot vary in time; these can: {listed(VARYING[key[0]], 20)}")
        if self.steps is None:
            self.steps, self.first_key = frame.index, key
        if is_price(key):
            frame = held_over(frame, self.steps, f"{what} and {self.first_key!r}")
        self._check_index(what, frame.index, self.steps, is_price(key))
        table, column = self.tables[key[0]], key[1]
        profile = _compact(what, table, column, frame)
        extremes = profile.extremes(skips_nan=False)
        if column in STATE_COLUMNS or not np.isfinite(extremes[:, profile.rows]).all():
            _check_values(what, table, column, frame, profile, self._relevant)
            extremes = profile.extremes()
        self.profiles[key], self.extremes[key] = profile, extremes
        if column not in STATE_COLUMNS:
            warn_if_implausible(table, column, profile, extremes)

    def _without_empty_margins(self, what: str, frame: pd.DataFrame) -> pd.DataFrame:
        """Spreadsheets leave empty rows below the data, and empty columns without a header beside it."""
        if frame.empty or not (_is_blank(frame.iloc[-1]).all() or _is_blank(frame.iloc[:, -1]).all()):
            return frame
        filled = ~_is_blank(frame)
        if not filled.any():
            return frame
        headless = np.array([str(column).startswith("Unnamed: ") for column in frame.columns]) | _is_blank(
            frame.columns
        )
        rows = len(frame) - int(np.argmax(filled[::-1].any(axis=1)))
        # A row with a label is a step whose values are missing. Only pandas' own row numbers are no labels, and
        # they come with empty rows only where a file has several columns.
        numbered = isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1
        if not numbered:
            rows = max(rows, int(np.flatnonzero(~_is_blank(frame.index.to_flat_index())).max(initial=-1)) + 1)
        return frame.iloc[:rows, ~headless | filled.any(axis=0)]

    def _warn_of_empty(self, what: str, name: str, frame: pd.DataFrame) -> None:
        cause = "no columns. Was its file read with the wrong separator?" if len(frame.index) else "no rows."
        self.tables.warnings.append(
            f"{what} has {cause} Every {name} keeps the value in its table. Drop this profile to silence this"
        )

    def _check_index(self, what: str, index: pd.Index, steps: pd.Index, of_prices: bool) -> None:
        if not index.is_unique:
            raise InvalidInput(
                f"{what}: step {index[index.duplicated()][0]} occurs twice. Across a clock change, give the index its "
                "time zone"
            )
        if index.equals(steps):
            return
        differing = [own for own, other in zip(index, steps, strict=False) if own != other]
        if (not differing and len(index) == len(steps)) or same_times(index, steps, f"{what} and {self.first_key!r}"):
            return
        longer = index if len(index) > len(steps) else steps
        first = (differing or longer[min(len(index), len(steps)) :])[0]
        cure = (
            "All profiles need the same steps: bring this one to them, for example with reindex(steps, method='ffill')"
        )
        if of_prices and isinstance(steps, pd.DatetimeIndex):
            cure = (
                f"Prices must cover {steps[0]} to {steps[-1]} without a gap, in steps that are as long or longer; "
                f"these run from {index[0]} to {index[-1]}. Shorter steps can be joined with resample(...).mean(). "
                "For chosen steps with gaps, pick their prices with .loc"
            )
        raise InvalidInput(f"{what}: its index differs from that of {self.first_key!r}, first at step {first}. {cure}")


def _is_blank(cells: pd.DataFrame | pd.Series | pd.Index) -> Array:
    values = cells.to_numpy()
    if values.dtype != object:
        return pd.isna(values)
    return pd.isna(values) | np.vectorize(lambda cell: isinstance(cell, str) and not cell.strip(), [bool])(values)


def _compact(what: str, table: Table, column: str, frame: pd.DataFrame | ShapedProfile) -> CompactProfile:
    rows = rows_meant(table, frame.columns, what)
    if len(np.unique(rows)) < len(rows):
        raise InvalidInput(f"{what}: label {table.labels[rows[pd.Index(rows).duplicated()]][0]} has two columns")
    if isinstance(frame, ShapedProfile):
        return CompactProfile(frame.shapes, rows, table.size, frame.shape_of, frame.factor)
    dtypes = set(frame.dtypes)
    if dtypes == {np.dtype(float)}:
        values = frame.to_numpy()  # Mostly the frame's own array, so that a year is not copied.
    elif all(dtype.kind in "fiub" for dtype in dtypes):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.vectorize(as_truth if column in STATE_COLUMNS else as_number, [float])(
            frame.astype(object).to_numpy()
        )
    return CompactProfile(values, rows, table.size)


def _check_values(
    what: str, table: Table, column: str, frame: Any, profile: CompactProfile, relevant: Callable[[], Tables]
) -> None:
    values, rows = profile.of_rows(), profile.rows
    if column in STATE_COLUMNS and (bad := (values != 0) & (values != 1)).any():
        step, at = np.argwhere(bad)[0]
        raise InvalidInput(
            f"{what}: {table.name} {frame.columns[at]} at step {frame.index[step]} must be True or False, not "
            f"{quoted(frame.iloc[step, at])}"
        )
    good = ~np.isnan(values) if column.startswith(("min_", "max_")) else np.isfinite(values)
    if not good.all() and (bad := ~good & relevant()[table.name].matters[rows]).any():
        step, at = np.argwhere(bad)[0]
        raise InvalidInput(
            f"{what}: {table.name} {frame.columns[at]} at step {frame.index[step]} is NaN or no finite number: "
            f"{frame.iloc[step, at]}"
        )


def _with_rows_that_matter(net: pandapowerNet, switches: bool) -> Tables:
    """The tables with the supplied rows marked. Others may have gaps in their profiles: their meters are cut off."""
    tables = Tables(net)
    if not switches:
        mark_rows_that_matter(tables, read_topology(tables, None))
    for name in VARYING if switches else ():  # A profile may connect any row.
        tables[name].matters = np.ones(tables[name].size, bool)
    return tables


def _lowered_minimum(tables: Tables) -> dict[tuple[str, str], Array]:
    """A controllable sgen cannot be made to give more than is available."""
    sgen = tables["sgen"]
    if not sgen.flags("controllable", False).any() or (profiled := profiled_sgens(tables)) is None:
        return {}
    available, least = sgen.series("p_mw") * sgen.series("scaling", 1.0, "finite"), sgen.series("min_p_mw", 0.0)
    short = profiled & (available < least) & sgen.flags("controllable", False)
    return {("sgen", "min_p_mw"): np.where(short, available, least)} if short.any() else {}

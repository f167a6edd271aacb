"""Profiles that are valid numbers, but probably not meant: in another unit, or at odds with the net's tables."""

from collections.abc import Mapping

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.errors import listed
from pp_linopf.reading.tables import NO_LIMIT, Table, Tables
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.power_factor import warn_if_q_is_left_behind

_FAR_BEYOND = 20.0
"""Real profiles reach a few times a table's value. One in kW passes this factor once it reaches 2 % of the rating."""

_STRONGEST_KA = 4.0
"""For a unit whose table gives no size: more current than any connection carries."""

_NOTICEABLE = 0.05
"""A plant's own consumption at a standstill stays below this share of its nameplate."""

_LEAST_NEGATIVE = 0.15
"""A profile with the wrong sign is negative in at least this share of its steps. PV in winter is just above it."""

_MOST_CAPPED = 0.25
"""As a share of a plant's energy. A feed-in cap only trims the peaks, so a limit that costs more than this was rather
taken from the power of one moment."""

_VALUES_AT_ONCE = 1_000_000
_NAMEPLATE = ("p_mw", "q_mvar", "sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "pn_mech_mw", "ps_mw")
_ONE_WAY = ("load", "sgen", "gen", "motor", "asymmetric_load", "asymmetric_sgen")


def warn_if_implausible(table: Table, column: str, profile: CompactProfile, extremes: Array) -> None:
    """Warn of a wrong unit or sign, or a code for missing values. `extremes` are those of the `profile`."""
    if column == "scaling":
        size = np.fmax(np.abs(table.numbers("scaling", 1.0)), 1.0)
        advice = "It is a factor, not a percentage or a power. If the values are right, raise scaling in the table"
    elif column.endswith(("_mw", "_mvar")) and "eur" not in column and "bus" in table:
        size = _nameplate(table, column)
        advice = "Profiles are in MW and Mvar: is this one in kW? If the values are right, set sn_mva to the real size"
        if profile.shape_of is not None:
            advice = "A shape is a factor: is this one in percent? If the values are right, set sn_mva to the real size"
    else:
        return
    lowest, highest = extremes
    peak = np.fmax(-lowest, highest)
    too_large = (peak > _FAR_BEYOND * size) & ~(column.startswith(("min_", "max_")) & (peak >= NO_LIMIT))
    negative = _is_mostly_negative(table, column, size, lowest, highest)

    # A wrong unit or sign affects all values. A code is one number, or a few steps, among ordinary values.
    is_code = np.zeros(table.size, bool)
    for row in np.flatnonzero(too_large | negative).tolist():
        own = profile.of_row(row)
        odd = own < 0 if negative[row] else np.abs(own) > _FAR_BEYOND * size[row]
        is_one_number = np.ptp(own[odd]) == 0 and own[~odd].any()
        is_code[row] = is_one_number or (negative[row] and odd.mean() < _LEAST_NEGATIVE)

    text = f"it reaches {{:.4g}}, far beyond the table's values. {advice}"
    _warn(table, column, too_large & ~is_code, text, peak)
    direction = "generation" if table.name.endswith("gen") else "consumption"
    text = (
        f"it is negative throughout, down to {{:.4g}}, while {direction} has a positive sign. Flip the sign; if it is "
        f"right, make {column} in the table negative too"
    )
    _warn(table, column, negative & ~is_code, text, lowest)
    for rows, how in ((too_large, "far beyond the table's values"), (~too_large, "with the opposite sign")):
        text = (
            f"some steps have {{:.6g}}, {how}, while the others are ordinary. If that is a code for a missing value, "
            "replace it, as read_profiles does with missing= and fill=. If it is right, give the table a value of "
            "that size and sign"
        )
        _warn(table, column, rows & is_code, text, np.where(np.abs(lowest) > highest, lowest, highest))


def _is_mostly_negative(table: Table, column: str, size: Array, lowest: Array, highest: Array) -> Array:
    """The rows that only generate or only consume by their table, but whose profile has mostly the opposite sign."""
    if table.name not in _ONE_WAY or not (column == "scaling" or column.startswith(("p_", "pn_"))):
        return np.zeros(table.size, bool)
    known_size = size if column == "scaling" else _given_size(table, column)
    is_reversed = (-lowest > _NOTICEABLE * known_size) & (highest < -_NOTICEABLE * lowest)
    return np.asarray(is_reversed & (table.numbers(column, 0.0) >= 0))


def warn_if_overruled(tables: Tables, profiles: Mapping[tuple[str, str], CompactProfile]) -> None:
    """Warn of power profiles that another column of their table wipes out, cuts by much, or does not follow.

    The overlay of `tables` has only the lowest and the highest value of each of the `profiles`.
    """
    for (name, column), values in tables.overlay.items():
        if column.startswith(("p_", "q_")):
            _warn_if_scaled_to_zero(tables[name], column, values)
    if ("sgen", "p_mw") in tables.overlay:
        _warn_if_capped(tables["sgen"], profiles)
    warn_if_q_is_left_behind(tables)


def _warn_if_scaled_to_zero(table: Table, column: str, values: Array) -> None:
    zeroed = (table.numbers("scaling", 1.0) == 0) & ~table.is_profiled("scaling")
    if zeroed.any():
        peak = np.fmax.reduce(np.abs(values))
        text = "it is multiplied by a scaling of 0. Set scaling to 1, or drop it"
        _warn(table, column, zeroed & (peak > 0), text, peak)


def _warn_if_capped(sgen: Table, profiles: Mapping[tuple[str, str], CompactProfile]) -> None:
    capped = sgen.flags("controllable", False) & sgen.is_profiled("p_mw") & ~sgen.is_profiled("max_p_mw")
    if not capped.any():
        return
    cap, (peak, energy, above_cap) = sgen.numbers("max_p_mw", np.inf), np.zeros((3, sgen.size))
    if not (capped & (sgen.series("p_mw")[:, None] * sgen.series("scaling", 1.0) > cap).any(axis=(0, 1))).any():
        return
    own = {key: profile for key, profile in profiles.items() if key in (("sgen", "p_mw"), ("sgen", "scaling"))}
    every = np.arange(len(own["sgen", "p_mw"]))
    for steps in pieces(len(every), max(_VALUES_AT_ONCE // sgen.size, 1)):
        block = sgen.tables.variant({key: profile.at(every[steps]).expanded() for key, profile in own.items()})["sgen"]
        available = (block.series("p_mw") * block.series("scaling", 1.0)).clip(0.0)
        peak, energy = np.maximum(peak, available.max(axis=0)), energy + available.sum(axis=0)
        above_cap += (available - cap).clip(0.0).sum(axis=0)
    # A peak far beyond the nameplate has its own warning, about the unit.
    capped &= (peak > cap) & (peak <= _FAR_BEYOND * _nameplate(sgen, "p_mw"))
    capped &= above_cap > _MOST_CAPPED * energy
    text = (
        f"it reaches {{:.4g}} MW, and over {_MOST_CAPPED:.0%} of its energy lies above max_p_mw. An optimisation "
        "leaves that unused, and does not count it as curtailed. Raise max_p_mw, or clip the profile to it"
    )
    _warn(sgen, "p_mw", capped, text, peak)


def _given_size(table: Table, column: str) -> Array:
    """The largest power that the table gives for each unit."""
    given = np.abs([table.numbers(name) for name in (column, *_NAMEPLATE)])
    return np.where(given < NO_LIMIT, given, 0.0).max(axis=0)


def _nameplate(table: Table, column: str) -> Array:
    """A unit's given size, or else a share of what its voltage level can carry."""
    size = _given_size(table, column)
    return np.where(size > 0, size, strongest_connection(table) / _FAR_BEYOND)


def strongest_connection(table: Table) -> Array:
    """In MW, at each row's voltage level."""
    kv = np.append(table.tables["bus"].numbers("vn_kv"), np.nan)[table.rows_of("bus", "bus")]
    return np.sqrt(3) * kv * _STRONGEST_KA


def _warn(table: Table, column: str, rows: Array, text: str, shown: Array) -> None:
    if (rows := rows & table.live).any():
        extreme = shown[rows][np.argmax(np.abs(shown[rows]))]
        about = f"profile {(table.name, column)!r}, {table.name} {listed(table.labels[rows])}"
        table.tables.warnings.append(f"{about}: {text.format(extreme)}")

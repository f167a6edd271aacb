"""Readings of a meter's register, whose differences are the energies."""

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.io.profile_files.gaps import seconds_of, step_seconds, with_every_step
from pp_linopf.io.profile_files.stated_units import Scale
from pp_linopf.reading.timeseries.times import DAY_S

_PURPOSE = "to turn readings into powers"

_HIGH = 50
"""A register stands at many times what it gains in a step."""

_LOWEST_IDLE_MWH = 0.01
"""A constant energy below this is more likely a small steady load than a register."""

_RISES_FOR_A_FALL = 50
"""A register is reset at most once in this many steps in which it rises."""


def refuse_if_registers(values: Array, steps: pd.Index, scale: Scale, titles: list[str], source: str) -> None:
    """A load falls about as often as it rises. A register falls only when it is reset."""
    seconds = seconds_of(steps)
    is_long = seconds is not None and seconds[-1] - seconds[0] >= DAY_S
    idle = []
    for meter in np.flatnonzero(scale.is_energy | (~scale.is_stated & is_long)):
        own = values[~np.isnan(values[:, meter]), meter]
        change = np.diff(own)
        rises, falls = change[change > 0], change < 0
        if scale.is_energy[meter] and len(rises) < 2 and not falls.any() and _is_idle(own, scale.factor[meter]):
            idle.append(f"{quoted(titles[meter])} stays at {own[-1]:.10g}")
        if len(rises) < 2 or falls.sum() > min(len(rises) // 3, 1) + len(rises) // _RISES_FOR_A_FALL:
            continue
        is_high = own.max() > _HIGH * np.median(rises) + rises.sum() and (own[1:] < 0.9 * own[:-1])[falls].all()
        goes_on = is_long and len(rises) >= 24 and falls.sum() <= len(rises) // _RISES_FOR_A_FALL
        if (is_high or goes_on) if scale.is_energy[meter] else (is_high and goes_on):
            unit = "" if scale.is_energy[meter] else " and their unit, as in unit='kWh',"
            raise InvalidInput(
                f"{quoted(titles[meter])} keeps rising from {own[0]:.10g}, as the readings of a meter's register do. "
                f"Pass registers=True{unit} to take their differences, or registers=False if each value is that of "
                "its own step"
            )
    if idle:
        warn(
            f"{source}: {listed(idle, 3)}, as a register does while nothing flows, but is read as the energy of each "
            "step. Pass registers=True if these are readings, or registers=False to silence this"
        )


def _is_idle(values: Array, to_mwh: float) -> bool:
    """A flat load that someone has planned is a round figure, of three digits at most. A reading seldom is."""
    if len(values) < 3 or values[0] * to_mwh < _LOWEST_IDLE_MWH or values[-1] - values[0] > values[0] / _HIGH:
        return False
    return not np.isclose(float(f"{values[-1]:.3g}"), values[-1], rtol=1e-9)


def energies(readings: pd.DataFrame, *, at_ends: bool, spread: bool, titles: list[str], source: str) -> pd.DataFrame:
    """One row fewer. Where a register was reset, or a reading is missing, the step's energy is unknown.

    With `spread`, what a register has gained over a gap is shared evenly among its steps.
    """
    if len(np.unique(step_seconds(readings.index, _PURPOSE))) > 1:
        raise InvalidInput("the time between its readings changes. Split the file there, and read each part")
    readings = with_every_step(readings, _PURPOSE)
    values = readings.to_numpy()
    gains, resets, shared = np.full((len(values) - 1, values.shape[1]), np.nan), [], 0
    for meter in range(values.shape[1]):
        rows = np.flatnonzero(~np.isnan(values[:, meter]))
        is_false = _is_false_zero(values[rows, meter])
        resets += [(titles[meter], readings.index[row]) for row in rows[np.diff(is_false, prepend=False) & is_false]]
        rows = rows[~is_false]
        if len(rows) < 2:
            continue
        span = np.diff(rows)
        gain = np.diff(values[rows, meter]) / span
        broken = _is_reset(values[rows, meter], gain)
        resets += [(titles[meter], readings.index[row]) for row in rows[1:][broken]]
        gains[rows[0] : rows[-1], meter] = np.repeat(np.where(broken | ((span > 1) & (not spread)), np.nan, gain), span)
        shared += spread * span[(span > 1) & ~broken].sum()
    if resets:
        warn(
            f"{source}: the register {quoted(resets[0][0])} is reset or replaced near {resets[0][1]}, or falsely reads "
            f"0, which leaves the energy unknown there. That makes {len(resets):,} gaps in all"
        )
    if shared:
        warn(f"{source}: {shared:,} values are filled, by sharing out what the registers gained over missing readings")
    return pd.DataFrame(gains, readings.index[1:] if at_ends else readings.index[:-1], copy=False)


def _is_false_zero(readings: Array) -> Array:
    """Loggers write 0 while they cannot reach the meter. After a true 0, the register counts up from there."""
    is_zero = readings == 0
    if is_zero.all() or not is_zero.any():
        return np.zeros(len(readings), bool)
    others = pd.Series(readings).mask(is_zero)
    before, after, gains = others.ffill().to_numpy(), others.bfill().to_numpy(), np.diff(readings[~is_zero])
    is_high = after > _HIGH * np.median(gains[gains > 0]) if (gains > 0).any() else np.isfinite(after)
    # Nothing follows zeros at the end. They are believed only of a register that is also reset elsewhere.
    is_last = np.isnan(after) & (gains >= 0).all()
    return is_zero & ((after >= before) | (is_high & np.isnan(before) & (len(gains) > 1)) | is_last)


def _is_reset(readings: Array, gain: Array) -> Array:
    """A fall, the jump back after a false low reading, and the jump to the reading of another meter."""
    broken = gain < 0
    highest = np.maximum.accumulate(readings)[:-1]
    broken |= (readings[:-1] <= 0.5 * highest) & (readings[1:] >= highest) & (gain > _HIGH * np.median(np.abs(gain)))
    others = np.where(broken, 0.0, gain).sum() - gain
    return broken | ((gain > 100 * others) & (np.count_nonzero(gain > 0) > 3))

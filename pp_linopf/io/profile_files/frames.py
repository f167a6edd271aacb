"""The recipe for one sheet: into the long form, and from there to steps, elements and the column's unit."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted, warn
from pp_linopf.io.profile_files import gaps, registers, zones
from pp_linopf.io.profile_files.columns import Columns
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.long_form import Readings, long_form
from pp_linopf.io.profile_files.meters import Meters, Taken
from pp_linopf.io.profile_files.request import Request
from pp_linopf.io.profile_files.sheets import Sheet
from pp_linopf.io.profile_files.stated_units import Scale, StatedUnits
from pp_linopf.io.profile_files.steps import NEEDS_ZONE, Steps, steps_of
from pp_linopf.io.profile_files.units import Unit, kind_of


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What a sheet is read as. `units` are those stated for all of it: by `unit=`, or in its name.

    `names` may name its meter, and the last of them is the one for advice. With `alone`, no other sheet names an
    element. The keys of `columns=` that it has are added to `keys_found`.
    """

    source: str
    names: list[str]
    alone: bool
    headers: Headers
    column: str
    units: tuple[Unit, ...]
    request: Request
    keys_found: set[str]


class Part(NamedTuple):
    """What one sheet gives. `factors` took each element's values from the file's unit to the column's."""

    frame: pd.DataFrame
    factors: pd.Series


def profile_from(sheet: Sheet, wanted: Wanted) -> Part | None:
    """None if `columns=` takes nothing from it."""
    request, source = wanted.request, wanted.source
    table = Columns(sheet, wanted.headers, request, source)
    readings = long_form(table, wanted.column)

    holding = table.across or sorted({meter.column for meter in readings.meters})
    units = StatedUnits(table, readings.keys, holding, wanted.column, wanted.units)
    meters = Meters(table, readings, units, wanted.names, wanted.alone)
    wanted.keys_found.update(meters.keys_found())
    if not (taken := meters.taken()).meters:
        return None
    scale = units.scale([readings.meters[number] for number in taken.meters], taken.titles)
    width = readings.values.shape[1]
    readings = readings.take(
        np.isin(np.arange(len(readings.meters) // width), np.array(taken.meters) // width)[readings.group]
    )

    steps = steps_of(readings, request, source)
    values, index = _without_stray_rows(_pivoted(readings, steps, taken, source), steps.index)
    gaps.drop_codes(values, request.missing, taken.titles, source)
    values, index, factors = _in_the_unit_of_the_column(values, index, steps.have_ends, scale, taken, wanted)

    frame, first = _by_element(values, index, meters, taken)
    if request.fill is None:
        gaps.warn_of_missing_rows(index, source)
        _warn_of_gaps(frame, [taken.meters[place] for place in first], meters, readings, steps)
    return Part(frame, pd.Series(factors[first], frame.columns))


def _pivoted(readings: Readings, steps: Steps, taken: Taken, source: str) -> Array:
    """As steps x taken meters."""
    width, count = readings.values.shape[1], len(steps.index)
    groups = len(readings.meters) // width
    rows = slice(None) if steps.of_row.min() >= 0 else np.flatnonzero(steps.of_row >= 0)
    cell, given = steps.of_row[rows].astype(np.int64) * groups + readings.group[rows], readings.values[rows]
    if groups == 1 and np.array_equal(cell, np.arange(count)):
        values = given
    else:
        if count * len(readings.meters) > max(100 * given.size, 10**7):
            raise InvalidInput("its meters have hardly any times in common. Bring them to the same steps")
        values, is_there = np.full((count * groups, width), np.nan), np.zeros(count * groups, bool)
        values[cell], is_there[cell] = given, True
        if np.count_nonzero(is_there) < len(cell):
            twice = np.flatnonzero(np.bincount(cell)[cell] > 1)
            _check_repeats(cell[twice], given[twice], readings.rows[rows][twice], steps.index, groups, source)
    values = values.reshape(count, -1)
    return values if len(taken.meters) == values.shape[1] else values[:, taken.meters]


def _check_repeats(cell: Array, values: Array, rows: pd.Index, index: pd.Index, groups: int, source: str) -> None:
    """For the rows that share their step and meter with another. Exports that overlap repeat rows exactly."""
    again, steps = pd.Index(cell).duplicated(), index[cell // groups]
    if isinstance(steps, pd.DatetimeIndex) and steps.tz is None:
        in_autumn = again & zones.may_be_clock_change(zones.as_seconds(steps)) & (steps.hour > 0)
        if in_autumn.any():
            raise InvalidInput(f"{steps[in_autumn.argmax()]} in row {rows[in_autumn.argmax()]} {NEEDS_ZONE}")
    differs = again & ~pd.DataFrame(values).assign(cell=cell).duplicated().to_numpy()
    # In a file without times of day, equal rows may be different hours of one date.
    if differs.any() or not isinstance(index, pd.DatetimeIndex) or index.is_normalized:
        place = differs.argmax() if differs.any() else again.argmax()
        raise InvalidInput(
            f"row {rows[place]} repeats the step {steps[place]}: drop one of the two. If they are different steps, "
            "write each time as 2026-06-13 12:00; if different meters, give those a column"
        )
    warn(
        f"{source}: {again.sum():,} rows repeat an earlier one exactly, first row {rows[again.argmax()]}, "
        "and count once"
    )


def _without_stray_rows(values: Array, index: pd.Index) -> tuple[Array, pd.Index]:
    """Meters log an event between two steps as a row without a value."""
    if (seconds := gaps.seconds_of(index)) is None or (has_values := ~np.isnan(values).all(axis=1)).sum() < 3:
        return values, index
    if has_values.all() or gaps.off_the_grid(seconds[has_values]).any():
        return values, index
    kept = has_values | ~gaps.off_the_grid(seconds)
    return (values, index) if kept.all() else (values[kept], index[kept])


def _in_the_unit_of_the_column(
    values: Array, index: pd.Index, have_ends: bool, scale: Scale, taken: Taken, wanted: Wanted
) -> tuple[Array, pd.Index, Array]:
    """Also each meter's factor from the file's unit. `values` is overwritten."""
    request, factor = wanted.request, scale.factor
    if request.fill is not None or have_ends or scale.is_energy.any():
        gaps.refuse_longer_steps(values, taken.titles)
    if request.registers is None and "power" in kind_of(wanted.column):
        registers.refuse_if_registers(values, index, scale, taken.titles, wanted.source)
    if request.registers and not scale.is_energy.all():
        raise InvalidInput("registers=True makes powers from readings of energy: pass their unit, as in unit='kWh'")
    if not scale.is_energy.any():
        values *= factor
        return values, index, factor
    hours = gaps.step_seconds(index, "to turn energies into powers") / 3600
    if request.registers:
        gained = registers.energies(
            pd.DataFrame(values, index, copy=False), at_ends=have_ends, spread=request.fill == "interpolate",
            titles=taken.titles, source=wanted.source,
        )  # fmt: skip
        values, index, hours = gained.to_numpy(copy=True), gained.index, np.full(len(gained), hours[0])
    factors = factor / np.where(scale.is_energy, hours.min(), 1.0)
    values *= factors
    if (longer := hours > hours.min()).any():
        values[np.ix_(longer, scale.is_energy)] *= hours.min() / hours[longer, None]
    return values, index, factors


def _by_element(values: Array, index: pd.Index, meters: Meters, taken: Taken) -> tuple[pd.DataFrame, list[int]]:
    """In the order of the net. Also the place among the taken meters of each column's first."""
    places: dict[int, list[int]] = defaultdict(list)
    for place, rows in enumerate(taken.rows):
        for row in dict.fromkeys(rows):
            places[row].append(place)
    order = sorted(places)
    first = [places[row][0] for row in order]
    by_element = values if first == list(range(values.shape[1])) else values[:, first]
    for column, row in enumerate(order):
        if len(own := places[row]) > 1:
            meters.refuse_two_for_one(row, [taken.meters[place] for place in own], ~np.isnan(values[:, own]))
            by_element[:, column] = np.fmax.reduce(values[:, own], axis=1)
    return pd.DataFrame(by_element, index, meters.headers.table.index[order], copy=False), first


def _warn_of_gaps(frame: pd.DataFrame, numbers: list[int], meters: Meters, readings: Readings, steps: Steps) -> None:
    """`numbers` are those of the columns' meters."""
    if not (missing := np.isnan(frame.to_numpy())).any():
        return
    step, column = np.unravel_index(missing.argmax(), missing.shape)
    meter, table = readings.meters[numbers[column]], meters.table
    is_own = steps.of_row == steps.index.get_indexer(frame.index[[step]])[0]
    is_own &= readings.group == numbers[column] // readings.values.shape[1]
    place = f"at step {frame.index[step]} of"
    if is_own.any() and not table.across and not table.request.registers:
        place = f"in row {readings.rows[is_own.argmax()]}, {'meter' if readings.group.any() else 'column'}"
    warn(
        f"{table.source}: {missing.sum():,} values are missing, the first {place} {quoted(meters.title(meter))}. They "
        f"are NaN, which a study refuses for an element in use. {gaps.FILL}"
        + ". A formula has no value until a spreadsheet program has saved it"
        * (not table.sheet.separator)
    )

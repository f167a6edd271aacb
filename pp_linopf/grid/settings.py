"""The same grid with other settings: its taps and banks elsewhere, or its controllers' outputs written in."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import DiscreteControls, TapImpedance
from pp_linopf.grid.laws import StepLaw
from pp_linopf.grid.points import OUTPUTS, OperatingPoints


def joined_controls(parts: list[DiscreteControls]) -> DiscreteControls:
    if not parts:
        none, no_place = np.empty(0), np.empty(0, np.intp)
        law = StepLaw.proportional(none, {})
        return DiscreteControls(
            element=none,
            labels=none,
            place=no_place,
            at_end=none > 0,
            position=none,
            before=none,
            low=none,
            high=none,
            move_cost=none[None],
            off_load=none > 0,
            law=law,
        )
    steps = max(len(part.move_cost) for part in parts)
    arrays: dict[str, Any] = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(DiscreteControls)
        if field.name not in ("law", "move_cost")
    }
    cost = np.hstack([spread(part.move_cost, (steps, len(part.place))) for part in parts])
    return DiscreteControls(**arrays, move_cost=cost, law=StepLaw.joined([part.law for part in parts]))


def with_taps_at(grid: Grid, taps: DiscreteControls, impedances: tuple[TapImpedance, ...], positions: Array) -> Grid:
    """`grid` must have these taps at their `position`."""
    if not len(taps.place):
        return grid
    tabulated = replace(grid, tap_impedances=impedances).with_impedances_at(positions) if impedances else grid
    branches, factor = tabulated.branches, taps.law(positions) / taps.law(taps.position)
    start, end, shift = (
        spread(values, (grid.steps, len(branches.start)))
        for values in (branches.ratio_start, branches.ratio_end, branches.tap_shift)
    )
    start[:, taps.place] *= np.where(taps.at_end, 1.0, np.abs(factor))
    end[:, taps.place] *= np.where(taps.at_end, np.abs(factor), 1.0)
    shift[:, taps.place] += np.angle(factor) * np.where(taps.at_end, -1.0, 1.0)
    return replace(grid, branches=replace(branches, ratio_start=start, ratio_end=end, tap_shift=shift))


def with_banks_at(grid: Grid, banks: DiscreteControls, steps: Array) -> Grid:
    if not len(banks.place):
        return grid
    shunts = grid.shunts["shunt"]
    power = spread(shunts.power, (grid.steps, len(shunts.node)), complex)
    power[:, (banks.labels[:, None] == shunts.labels).argmax(axis=1)] = banks.law(steps)
    return replace(grid, shunts=grid.shunts | {"shunt": replace(shunts, power=power)})


def with_outputs(grid: Grid, outputs: Array) -> Grid:
    """A grid without controllers, in which all that they control stands at `outputs`."""
    assert grid.controllers is not None
    taps = grid.controllers.wiring.continuous_taps
    return replace(
        with_taps_at(with_outputs_but_continuous_taps(grid, outputs), taps.devices, (), outputs[:, taps.slots]),
        controllers=None,
    )


def with_outputs_but_continuous_taps(grid: Grid, outputs: Array) -> Grid:
    """As `with_outputs`, but keeps the controllers. Continuous taps stay as in the net, since a program moves them."""
    assert grid.controllers is not None
    wiring, units = grid.controllers.wiring, dict(grid.units)
    for table, field, which, slots in wiring.units:
        values = spread(getattr(units[table], field), (grid.steps, len(units[table].node)))
        values[:, which] = outputs[:, slots] * grid.controllers.scaling[:, slots]
        units[table] = replace(units[table], **{field: values})  # type: ignore[arg-type]
    taps, banks = wiring.stepped_taps, wiring.banks
    grid = with_taps_at(replace(grid, units=units), taps.devices, taps.impedances, outputs[:, taps.slots])
    return with_banks_at(grid, banks.devices, outputs[:, banks.slots])


def as_controlled(grid: Grid, points: OperatingPoints) -> Grid:
    """A grid without controllers, in which all that any of them control stands as it does at `points`."""
    return grid if grid.controllers is None else with_outputs(grid, points[OUTPUTS])

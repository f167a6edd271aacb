"""The objective of a result's dispatch under `runpp`: the terms of `devices/objective.py`, on the AC power flow."""

from collections.abc import Mapping, Sequence

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, scatter
from pp_linopf.checking.broken_limits import power_columns, power_of
from pp_linopf.devices.objective import cost_at, objective_of_flows
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import DiscreteControls, Units
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.results.facts import CHARGING
from pp_linopf.results.record import ResultTables

Flow = dict[str, Array]
"""The "vm" of each node, the "losses", and the complex power of each group of units under its name."""


def read_flow(grid: Grid, solved: pandapowerNet) -> Flow:
    """All that the objective needs of one power flow. A year of solved nets would not fit in memory."""
    vm = np.full(grid.nodes, np.nan)
    vm[grid.buses.node] = solved.res_bus["vm_pu"].loc[grid.buses.labels]
    powers = {units.element: power_of(units, solved) for units in _in_tables(grid)}
    return {"vm": vm, "losses": np.array(_losses(grid, solved)), **powers}


def _in_tables(grid: Grid) -> list[Units]:
    """The source inside an xward has no row in any result table."""
    return [units for name, units in grid.units.items() if name not in ("xward_source", "charging")]


def _losses(grid: Grid, solved: pandapowerNet) -> float:
    """The objective also counts the impedances of switches and xwards, for which `runpp` has no `pl_mw`."""
    total = sum(solved[f"res_{name}"]["pl_mw"].sum() for name in ("line", "trafo", "trafo3w", "impedance"))
    total += solved.res_switch.filter(["p_from_mw", "p_to_mw"]).sum().sum()
    if "xward" in grid.units:
        given, res = (solved[name].loc[grid.units["xward"].labels] for name in ("xward", "res_xward"))
        total += (res["p_mw"] - given["ps_mw"] - given["pz_mw"] * res["vm_pu"] ** 2).sum()
    return float(total)


def true_objective(grid: Grid, spec: ProblemSpec, result: ResultTables, flows: Sequence[Flow]) -> float:
    """`flows` has the power flow of each of the result's steps, in their order."""
    points = {name: np.array([flow[name] for flow in flows]) for name in flows[0]}
    _share_as_dispatched(grid, result, points)
    if (vehicles := result.fact(CHARGING)) is not None:  # A load's cost is on its own power.
        points["load"] -= np.nan_to_num(vehicles[:, result.labels["load"].get_indexer(grid.units["load"].labels)])
    total = objective_of_flows(grid, spec.weights, points).sum()
    total += sum(grid.hours @ _dispatch_rate(units, spec.weights, points) for units in _in_tables(grid))
    if grid.peaks is not None:
        total += spec.weights["cost"] * grid.peaks.charge(points["ext_grid"].real)
    for controls, column in ((grid.taps, "tap_pos"), (grid.banks, "step")):
        total += grid.mean_weight * (spec.weighted_move_prices(grid, controls) * _moves(controls, column, result)).sum()
    return float(total)


def _share_as_dispatched(grid: Grid, result: ResultTables, points: Flow) -> None:
    """Let units that control the same node's voltage keep their dispatch, and share only the model's error.

    A power flow fixes no more than their sum. `runpp` splits that by a rule that knows nothing of their prices.
    """
    groups = [units for units in _in_tables(grid) if units.regulates.any()]
    dispatched = {}
    for units in groups:
        table, p, q = power_columns(units)
        columns, rows = result.columns[table], result.labels[table].get_indexer(units.labels.tolist())
        dispatched[units.element] = columns[p][:, rows] + 1j * columns[q][:, rows]
    for part, role in ((np.real, "slack"), (np.imag, "regulates")):
        error, sharers = np.zeros((len(points["vm"]), grid.nodes)), np.zeros(grid.nodes)
        for units in groups:
            on = getattr(units, role)
            error += units.sign * scatter(
                units.node, part(points[units.element] - dispatched[units.element]) * on, grid.nodes
            )
            np.add.at(sharers, units.node, on)
        for units in groups:
            on = getattr(units, role)
            share = units.sign * error[:, units.node[on]] / sharers[units.node[on]]
            part(points[units.element])[:, on] = part(dispatched[units.element])[:, on] + share


def _dispatch_rate(units: Units, weights: Mapping[str, float], points: Flow) -> Array:
    """What redispatch, curtailment and shedding add in an hour, at each step."""
    p, rate = points[units.element].real, np.zeros(len(points["vm"]))
    if units.redispatch_cost is not None:
        rate += weights["redispatch"] * cost_at(units.redispatch_cost, p)
    if units.element.endswith("sgen") and "curtailment" in weights:
        rate += weights["curtailment"] * (units.p_max - p)[:, units.controllable].sum(axis=1)
    if (shed := units.sheddable & ~units.controllable).any():
        # Shedding is paid on the power at rated voltage, and under any objective.
        served = p if units.demand is None else p / units.demand.factor("p", points["vm"][:, units.node] ** 2)[0]
        rate += weights.get("cost", 1.0) * (np.nan_to_num(units.shedding_cost) * (units.p - served))[:, shed].sum(
            axis=1
        )
    return rate


def _moves(controls: DiscreteControls, column: str, result: ResultTables) -> Array:
    """By how many positions each tap or bank moves at each step."""
    positions = np.empty((len(result.points), len(controls.labels)))
    for device, (table, label) in enumerate(zip(controls.element, controls.labels, strict=True)):
        positions[:, device] = result.columns[table][column][:, result.labels[table].get_loc(label)]
    before = np.vstack((controls.before, positions[:-1]))
    return np.abs(positions - np.where(result.first_steps & ~controls.off_load, controls.before, before))

"""Outside solvers on the same problems: power-grid-model for power flows, and Ipopt for storage."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import cases
from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.reading.network import read_net
from pp_linopf.reading.profiles import read_horizon

_VOLTS = 1e4
"""The grid is handed over in per unit, so every node gets this rating."""


def grid_of(net: cases.Net, profiles: cases.Profiles | None = None, **options: Any) -> Grid:
    if profiles is None:
        return read_net(net, quiet=True, **options).grid
    horizon = read_horizon(net, profiles)
    return read_net(net, overlay=horizon.overlay, steps=len(horizon.steps), quiet=True, **options).grid


class PowerGridModel:
    """The grid as generic branches, with a load for each unit. Converting it is not timed, which favours the peer."""

    METHODS = ("newton_raphson", "iterative_current")

    def __init__(self, grid: Grid) -> None:
        import power_grid_model as pgm

        self.pgm, self.grid, data = pgm, grid, grid.branches
        self._next_id, ohms = 0, _VOLTS**2 / 1e6
        across = data.ratio_end[0] ** 2
        z, y = data.z[0] * across * ohms, (data.y_start + data.y_end)[0] / across / ohms
        slack = grid.units["ext_grid"]
        self.units = [units for units in grid.units.values() if not units.slack.any()]
        power = self._powers()[0]
        self.input = {
            "node": self._table("node", grid.nodes, u_rated=_VOLTS),
            "generic_branch": self._table(
                "generic_branch", len(z), from_node=data.start, to_node=data.end, from_status=1, to_status=1, r1=z.real,
                x1=z.imag, g1=y.real, b1=y.imag, k=(data.ratio_start / data.ratio_end)[0],
                theta=data.shift + data.tap_shift[0], sn=1e6 * np.minimum(data.rating_start, 1e6),
            ),
            "source": self._table(
                "source", len(slack.node), node=slack.node, status=1, u_ref=slack.vm[0], u_ref_angle=slack.va[0],
                sk=1e22,
            ),
            "sym_load": self._table(
                "sym_load", len(power), node=np.concatenate([units.node for units in self.units]), status=1, type=0,
                p_specified=power.real, q_specified=power.imag,
            ),
        }  # fmt: skip

    def _table(self, component: str, rows: int, **columns: Any) -> Array:
        table = self.pgm.initialize_array("input", component, rows)
        table["id"] = self._next_id + np.arange(rows)
        self._next_id += rows
        for name, values in columns.items():
            table[name] = values
        return table

    def _powers(self) -> Array:
        shapes = [(self.grid.steps, len(units.node)) for units in self.units]
        parts = [-1e6 * units.sign * (units.p + 1j * units.q) for units in self.units]
        return np.hstack([np.broadcast_to(part, shape) for part, shape in zip(parts, shapes, strict=True)])

    def series_update(self) -> dict[str, Any]:
        power = self._powers()
        return {"sym_load": {"p_specified": power.real.copy(), "q_specified": power.imag.copy()}}

    def _solve(self, model: Any, update: dict[str, Any], method: str, outputs: dict[str, list[str]]) -> Any:
        return model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=50,
            output_component_types=outputs,
            continue_on_batch_error=True,
            threading=-1,
        )

    def series(self, update: dict[str, Any], method: str) -> Array:
        """Voltages and loadings of every step. Returns the voltages."""
        outputs = {"node": ["u_pu"], "generic_branch": ["loading"]}
        return self._solve(self.pgm.PowerGridModel(self.input), update, method, outputs)["node"]["u_pu"]

    def capacities(self, nodes: Array, most_mw: float, method: str, halvings: int) -> Array:
        """Bisection for all nodes at once, with one batch of power flows for each halving."""
        grid, loads = self.grid, self.input["sym_load"]
        first_id = self._next_id
        new = self._table("sym_load", len(nodes), node=nodes, status=1, type=0, p_specified=0.0, q_specified=0.0)
        self._next_id = first_id
        model = self.pgm.PowerGridModel(self.input | {"sym_load": np.concatenate((loads, new))})
        amperes = grid.branches.max_current[:, 0] * 1e6 / (np.sqrt(3) * _VOLTS)
        low, high = np.zeros(len(nodes)), np.full(len(nodes), most_mw)
        for _ in range(halvings):
            middle = (low + high) / 2
            update = {"sym_load": {"id": new["id"][:, None].copy(), "p_specified": -1e6 * middle[:, None]}}
            found = self._solve(model, update, method, {"node": ["u_pu"], "generic_branch": ["i_from", "i_to"]})
            vm, branch = found["node"]["u_pu"][:, grid.buses.node], found["generic_branch"]
            holds = ((vm <= grid.buses.vm_max) & (vm >= grid.buses.vm_min)).all(axis=1)
            holds &= ((branch["i_from"] <= amperes[0]) & (branch["i_to"] <= amperes[1])).all(axis=1)
            if model.batch_error is not None:
                holds[model.batch_error.failed_scenarios] = False
            low, high = np.where(holds, middle, low), np.where(holds, high, middle)
        return low


def ipopt_schedule(grid: Grid) -> tuple[float, float]:
    """The least cost of a horizon with storage and held taps, and the CPU seconds of Ipopt's solve alone.

    The model is the same branch flow one, for grids whose only loops are equal transformers in parallel. A battery
    may charge and discharge at once here, which saves Ipopt the choice.
    """
    import casadi

    opti, data, steps, batteries = casadi.Opti(), grid.branches, grid.steps, grid.batteries
    assert batteries is not None

    def over_time(values: Any, items: int) -> Array:
        return np.broadcast_to(values, (steps, items)).copy()

    def variable(items: int, low: Any = -np.inf, high: Any = np.inf, start: Any = 0.0) -> Any:
        new = opti.variable(steps, items)
        opti.subject_to(
            opti.bounded(over_time(low, items).ravel("F"), casadi.vec(new), over_time(high, items).ravel("F"))
        )
        opti.set_initial(new, over_time(start, items))
        return new

    def at_nodes(values: Any, node: Array) -> Any:
        incidence = sparse.csc_matrix((np.ones(len(node)), (np.arange(len(node)), node)), (len(node), grid.nodes))
        return values @ casadi.DM(incidence)

    low, high = np.zeros(grid.nodes), np.full(grid.nodes, np.inf)
    np.maximum.at(low, grid.buses.node, grid.buses.vm_min[0])
    np.minimum.at(high, grid.buses.node, grid.buses.vm_max[0])
    held = grid.held_voltages()
    w = variable(grid.nodes, *(np.where(np.isnan(held), limit, held) ** 2 for limit in (low, high)), start=1.0)
    count = len(data.start)
    p, q = variable(count), variable(count)
    squared = variable(count, 0.0, data.max_current.min(axis=0) ** 2)
    r, x = over_time(data.z.real, count), over_time(data.z.imag, count)
    u, v = (
        w[:, node.tolist()] / over_time(ratio**2, count)
        for node, ratio in ((data.start, data.ratio_start), (data.end, data.ratio_end))
    )
    opti.subject_to(casadi.vec(squared * u - p * p - q * q) == 0)
    opti.subject_to(casadi.vec(u - v - 2 * (r * p + x * q) + (r * r + x * x) * squared) == 0)
    balances, cost = [], 0
    for flow, lost, part in ((p, r, np.real), (q, x, np.imag)):
        leaving = at_nodes(flow + over_time(part(data.y_start.conj()), count) * u, data.start)
        balances.append(
            -leaving - at_nodes(lost * squared - flow + over_time(part(data.y_end.conj()), count) * v, data.end)
        )
    for name, units in grid.units.items():
        items, free = len(units.node), units.controllable | units.slack
        ranges = [
            (
                np.where(free, getattr(units, f"{power}_min"), given),
                np.where(free, getattr(units, f"{power}_max"), given),
            )
            for power, given in (("p", units.p), ("q", units.q))
        ]
        powers = [variable(items, *limits) if free.any() else over_time(limits[0], items) for limits in ranges]
        if name == "storage":
            charge, discharge = variable(items, 0.0, units.p_max), variable(items, 0.0, -units.p_min)
            energy = variable(items, batteries.e_min, batteries.e_max, batteries.e_start)
            efficiency, kept = over_time(batteries.efficiency, items), over_time(batteries.retention, items)
            before = casadi.vertcat(batteries.e_start[None], energy[:-1, :])
            opti.subject_to(
                casadi.vec(energy - kept * before - grid.step_h * (efficiency * charge - discharge / efficiency)) == 0
            )
            opti.subject_to(casadi.vec(powers[0] - charge + discharge) == 0)
            opti.subject_to(energy[-1, :] == batteries.e_start[None])
        balances = [
            balance + units.sign * at_nodes(power, units.node) for balance, power in zip(balances, powers, strict=True)
        ]
        if units.p_cost is not None:
            cost += grid.step_h * casadi.dot(over_time(units.p_cost.c1, items), powers[0])
    opti.subject_to(casadi.vec(casadi.horzcat(*balances)) == 0)
    opti.minimize(cost)
    opti.solver(
        "ipopt",
        {"print_time": False, "record_time": True, "detect_simple_bounds": True, "expand": True},
        {"print_level": 0, "sb": "yes"},
    )
    solution = opti.solve()
    return float(solution.value(cost)), float(solution.stats()["t_proc_total"])

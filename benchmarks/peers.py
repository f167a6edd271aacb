"""Outside solvers on the same problems: power-grid-model for power flows, and Ipopt for storage."""

import time
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import cases
from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.reading.network import read_net
from pp_linopf.reading.timeseries.profiles import expanded, read_compact_horizon

_VOLTS = 1e4
"""The grid is handed over in per unit, so every node gets this rating."""


def grid_of(
    net: cases.Net, profiles: cases.Profiles | None = None, step_h: float | None = None, **options: Any
) -> Grid:
    if profiles is None:
        return read_net(net, quiet=True, **options).grid
    horizon = expanded(net, read_compact_horizon(net, profiles))
    return read_net(net, horizon if step_h is None else horizon.timed(step_h), quiet=True, **options).grid


def input_table(component: str, ids: Array, columns: dict[str, Any]) -> Array:
    """One of power-grid-model's."""
    import power_grid_model as pgm

    table = pgm.initialize_array("input", component, len(ids))
    for name, values in {"id": ids, **columns}.items():
        table[name] = values
    return table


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
        self._next_id += rows
        return input_table(component, self._next_id - rows + np.arange(rows), columns)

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


class IpoptSchedule:
    """The least cost of a horizon with storage and held taps, in the same branch flow model.

    It has no angles, so the grid's only loops must be equal transformers in parallel. A battery may charge and
    discharge at once, which saves Ipopt the choice. Arrays are steps x items.
    """

    def __init__(self, grid: Grid) -> None:
        import casadi

        self.casadi, self.grid = casadi, grid
        self.variables: list[tuple[Any, Array, Array, Array]] = []
        self.equations: list[Any] = []
        self.cost = 0.0
        self.balances = self._network()
        for units in grid.units.values():
            self._connect(units)

    def _full(self, values: Any, items: int) -> Array:
        return np.broadcast_to(values, (self.grid.steps, items)).astype(float)

    def _variable(self, items: int, low: Any = -np.inf, high: Any = np.inf, start: Any = 0.0) -> Any:
        new = self.casadi.SX.sym("x", self.grid.steps, items)
        self.variables.append(
            (self.casadi.vec(new), *(self._full(part, items).ravel("F") for part in (low, high, start)))
        )
        return new

    def _at_nodes(self, values: Any, node: Array) -> Any:
        incidence = sparse.csc_matrix((np.ones(len(node)), (np.arange(len(node)), node)), (len(node), self.grid.nodes))
        return self.casadi.mtimes(values, self.casadi.DM(incidence))

    def _network(self) -> list[Any]:
        """Returns the balances of P and Q."""
        grid, data, count = self.grid, self.grid.branches, len(self.grid.branches.start)
        low, high, held = np.zeros(grid.nodes), np.full(grid.nodes, np.inf), grid.held_voltages()
        np.maximum.at(low, grid.buses.node, grid.buses.vm_min[0])
        np.minimum.at(high, grid.buses.node, grid.buses.vm_max[0])
        w = self._variable(grid.nodes, *(np.where(np.isnan(held), limit, held) ** 2 for limit in (low, high)), 1.0)
        p, q = self._variable(count), self._variable(count)
        squared = self._variable(count, high=data.max_current.min(axis=0) ** 2)
        r, x = self._full(data.z.real, count), self._full(data.z.imag, count)
        u = w[:, data.start.tolist()] / self._full(data.ratio_start**2, count)
        v = w[:, data.end.tolist()] / self._full(data.ratio_end**2, count)
        self.equations += [squared - (p * p + q * q) / u, u - v - 2 * (p * r + q * x) + squared * (r * r + x * x)]
        return [
            -self._at_nodes(flow + u * self._full(part(data.y_start.conj()), count), data.start)
            - self._at_nodes(squared * lost - flow + v * self._full(part(data.y_end.conj()), count), data.end)
            for flow, lost, part in ((p, r, np.real), (q, x, np.imag))
        ]

    def _connect(self, units: Units) -> None:
        items, free = len(units.node), units.controllable | units.slack
        ranges = (units.p, units.p_min, units.p_max), (units.q, units.q_min, units.q_max)
        powers = [
            self._variable(items, np.where(free, low, given), np.where(free, high, given), given)
            if free.any()
            else self._full(given, items)
            for given, low, high in ranges
        ]
        if units.element == "storage":
            self.equations.append(powers[0] - self._stored(units))
        for number, power in enumerate(powers):
            self.balances[number] += units.sign * self._at_nodes(power, units.node)
        if units.p_cost is not None:
            self.cost += self.grid.step_h * self.casadi.dot(self._full(units.p_cost.c1, items), powers[0])

    def _stored(self, units: Units) -> Any:
        """Returns the power that the batteries take."""
        batteries, items, steps = self.grid.stores["storage"], len(units.node), self.grid.steps
        charge, discharge = self._variable(items, 0.0, units.p_max), self._variable(items, 0.0, -units.p_min)
        last = np.arange(steps)[:, None] == steps - 1
        ends = (np.where(last, batteries.e_start, limit) for limit in (batteries.e_min, batteries.e_max))
        energy = self._variable(items, *ends, batteries.e_start)
        before = self.casadi.vertcat(batteries.e_start[None], energy[:-1, :]) * self._full(batteries.retention, items)
        efficiency = self._full(batteries.gain, items)
        self.equations.append(energy - before - self.grid.step_h * (charge * efficiency - discharge / efficiency))
        return charge - discharge

    def solve(self) -> tuple[float, float]:
        """The cost, and the seconds of the solve alone."""
        casadi = self.casadi
        symbols, low, high, start = zip(*self.variables, strict=True)
        rows = casadi.vertcat(*map(casadi.vec, self.equations + self.balances))
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}}
        ipopt = casadi.nlpsol("ipopt", "ipopt", {"x": casadi.vertcat(*symbols), "f": self.cost, "g": rows}, options)
        began = time.perf_counter()
        found = ipopt(x0=np.concatenate(start), lbx=np.concatenate(low), ubx=np.concatenate(high), lbg=0.0, ubg=0.0)
        assert ipopt.stats()["success"], ipopt.stats()["return_status"]
        return float(found["f"]), time.perf_counter() - began

"""Outside power flows that take the pandapower net itself: lightsim2grid, and power-grid-model in three phases."""

from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.peers import input_table
from pp_linopf.arrays import Array


class Lightsim:
    """Converting the net, and the power flow from which each batch starts, are not timed. That favours the peer."""

    def __init__(self, net: cases.Net) -> None:
        from lightsim2grid.network import init_from_pandapower

        cases.runpp(net)
        self.model, self.sgen_mw = init_from_pandapower(net), net.sgen["p_mw"].to_numpy()
        self.start = self.model.ac_pf(np.ones(len(net.bus), complex), 20, 1e-8)

    def series_input(self, profiles: cases.Profiles) -> list[Array]:
        """The ext_grid is its last generator."""
        gens, loads = profiles["gen", "p_mw"].to_numpy(), [profiles["load", own] for own in ("p_mw", "q_mvar")]
        parts = np.column_stack((gens, np.zeros(len(gens)))), np.tile(self.sgen_mw, (len(gens), 1)), *loads
        return [np.ascontiguousarray(part) for part in parts]

    def series(self, powers: list[Array]) -> None:
        """Voltages and currents of every step."""
        from lightsim2grid.timeSerie import TimeSeriesCPP

        batch = TimeSeriesCPP(self.model)
        batch.compute_Vs(*powers, self.start, 20, 1e-8)
        batch.compute_flows()
        assert batch.nb_converged() == len(powers[0])

    def contingencies(self) -> int:
        """Voltages and currents after each branch's outage.

        Returns how many it solved: it skips those that cut anything off.
        """
        from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

        batch = ContingencyAnalysisCPP(self.model)
        batch.add_all_n1()
        batch.compute(self.start, 20, 1e-8)
        batch.compute_flows()
        return int(batch.nb_converged())


class AsymmetricPowerGridModel:
    """For a net of lines, Dyn transformers and asymmetric loads in wye, whose buses are numbered from 0."""

    METHODS = ("newton_raphson", "iterative_current")

    def __init__(self, net: cases.Net) -> None:
        import power_grid_model as pgm

        self.pgm, self._next_id = pgm, 0
        line, trafo, source, load = net.line, net.trafo, net.ext_grid, net.asymmetric_load
        closed = {"from_status": 1, "to_status": 1}
        ohms = {
            f"{part}{own}": line[f"{part}{theirs}_ohm_per_km"] * line["length_km"]
            for part in "rx"
            for own, theirs in (("1", ""), ("0", "0"))
        }
        self.p, self.q = (
            1e6 * load[[f"{power}_{phase}_{unit}" for phase in "abc"]].to_numpy()
            for power, unit in (("p", "mw"), ("q", "mvar"))
        )
        self.input = {
            "node": self._table("node", len(net.bus), u_rated=1e3 * net.bus["vn_kv"]),
            "line": self._table(
                "line", len(line), from_node=line["from_bus"], to_node=line["to_bus"], c1=0.0, c0=0.0, tan1=0.0,
                tan0=0.0, i_n=1e3 * line["max_i_ka"], **closed, **ohms,
            ),
            "transformer": self._table(
                "transformer", len(trafo), from_node=trafo["hv_bus"], to_node=trafo["lv_bus"],
                u1=1e3 * trafo["vn_hv_kv"], u2=1e3 * trafo["vn_lv_kv"], sn=1e6 * trafo["sn_mva"],
                uk=trafo["vk_percent"] / 100,
                pk=1e4 * trafo["vkr_percent"] * trafo["sn_mva"], i0=0.0, p0=0.0, winding_from=pgm.WindingType.delta,
                winding_to=pgm.WindingType.wye_n, clock=1, tap_side=0, tap_pos=0, tap_min=0, tap_max=0, tap_nom=0,
                tap_size=0.0, **closed,
            ),
            "source": self._table("source", len(source), node=source["bus"], status=1, u_ref=source["vm_pu"], sk=1e14),
            "asym_load": self._table(
                "asym_load", len(load), node=load["bus"], status=1, type=0, p_specified=self.p, q_specified=self.q
            ),
        }  # fmt: skip

    def _table(self, component: str, rows: int, **columns: Any) -> Array:
        self._next_id += rows
        return input_table(component, self._next_id - rows + np.arange(rows), columns)

    def series_update(self, scaling: Array) -> dict[str, Any]:
        return {"asym_load": {"p_specified": scaling[..., None] * self.p, "q_specified": scaling[..., None] * self.q}}

    def series(self, update: dict[str, Any], method: str) -> Array:
        """Voltages and loadings of every step. Returns the voltages, as steps x buses x phases."""
        return self.pgm.PowerGridModel(self.input).calculate_power_flow(
            symmetric=False,
            update_data=update,
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=50,
            output_component_types={"node": ["u_pu"], "line": ["loading"], "transformer": ["loading"]},
            threading=-1,
        )["node"]["u_pu"]

"""The slopes of every kind of limit, against differences of power flows."""

import numpy as np
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.connections.requests import Request
from pp_linopf.engine.study import Study
from pp_linopf.grid.plant import Plant
from pp_linopf.limits.measuring import excesses
from pp_linopf.powerflow.sensitivities import Sensitivities
from pp_linopf.reading.timeseries.horizon import MOMENT
from pp_linopf.solvers.backend import Backend


@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
@pytest.mark.parametrize("name", ["case30", "example_multivoltage"])
@pytest.mark.quick_every(2)
def test_slopes(name):
    net, backend, nudge = cases.get(name), Backend(), 1e-5
    lo.add_limits(net)
    net.line = net.line.assign(max_s_mva=50.0, max_angle_degree=20.0, max_p_mw=40.0, min_q_mvar=-30.0)
    net.ext_grid = net.ext_grid.assign(max_p_mw=500.0, min_q_mvar=-300.0, controllable=False)
    net.gen, net.load["const_z_p_percent"] = net.gen.assign(max_q_mvar=99.0, controllable=False), 30.0
    buses = sorted({*net.load.bus[::5], *net.ext_grid.bus, *net.gen.bus})
    connections = Request.read(Study(net, "successive"), buses, "envelope", MOMENT, Plant()).connections
    powers = nudge * np.vstack((np.zeros(len(buses)), np.eye(len(buses)), -np.eye(len(buses))))
    grid = connections.fixed(np.zeros(len(powers), int), powers)
    limits, points = connections.limits(grid), connections.flows(grid, backend).points
    excess = excesses(limits, points)
    columns = np.flatnonzero(excess[0] != -1)
    expected = np.subtract(*np.split(excess[1:, columns], 2)).T / (2 * nudge)
    slopes = Sensitivities(grid, points, limits, backend).of_limits(0 * columns, columns, connections.nodes)
    assert (np.abs(slopes - expected) <= 1e-4 * (np.abs(expected).max(axis=1, keepdims=True) + 1e-4)).all()

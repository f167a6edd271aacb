"""The load cases of a group of steps must be at least as bad as each of its steps."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from benchmarks import cases
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.powerflow.power_flows import quick_flows
from pp_linopf.reading.network import read_net
from pp_linopf.reading.timeseries.profiles import expanded, read_compact_horizon
from pp_linopf.search.load_cases import LoadCases
from pp_linopf.solvers.backend import Backend
from tests.combinations.nets import ring
from tests.helpers import slow_but


def excess_of(grid, flows):
    return flows.worst_excess(flow_limits(grid))


def bound_and_truth(net, profiles):
    grid = read_net(net, expanded(net, read_compact_horizon(net, profiles)), quiet=True).grid.at_set_points()
    load_cases = LoadCases.of(grid)
    bound = load_cases and load_cases.most_excess(grid.window(slice(1)), excess_of, Backend())
    return bound, excess_of(grid, quick_flows(grid, Backend()))


def random_year(net, seed, steps=3000):
    """A few shapes that all units share, some noise of their own, and Q of either sign."""
    rng = np.random.default_rng(seed)

    def course(table, size):
        shapes = rng.uniform(0, 1, (steps, 3)) @ rng.dirichlet(np.ones(3), len(net[table])).T
        return pd.DataFrame(size * (shapes + rng.uniform(0, 0.05 * (seed % 3), shapes.shape)))

    sizes = {("load", "p_mw"): 1.5, ("load", "q_mvar"): 0.4, ("sgen", "p_mw"): 3.0 + seed, ("sgen", "q_mvar"): -1.0}
    return {key: course(key[0], size) for key, size in sizes.items()}


@pytest.mark.parametrize("seed", slow_but({0, 7}, range(12)))
def test_no_step_is_worse_than_its_load_cases(seed):
    net = ring()
    net.sgen["controllable"] = False
    pp.create_sgens(net, [1, 6], 3.0)
    bound, truth = bound_and_truth(net, random_year(net, seed))
    assert (bound >= truth).all()
    assert np.median(bound - truth) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-MV-urban--0-sw"])
def test_nor_is_a_step_of_a_simbench_year(code):
    bound, truth = bound_and_truth(cases.limited(code), cases.simbench_profiles(code, 366, 0))
    assert (bound >= truth).all()


def test_a_loop_or_a_source_that_varies_gives_no_bound():
    net = ring()
    net.sgen["controllable"] = False
    profiles = random_year(net, 0)
    varying = {("ext_grid", "vm_pu"): pd.DataFrame({0: np.linspace(0.99, 1.02, 3000)})}
    assert bound_and_truth(net, profiles | varying)[0] is None
    net.switch["closed"] = True
    assert bound_and_truth(net, profiles)[0] is None

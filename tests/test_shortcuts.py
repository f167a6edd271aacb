"""What makes the tests fast leaves pandapower's answers as they are."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from tests import shortcuts
from tests.controllers.nets import substation_with_feeder
from tests.demand.test_phases_over_time import street
from tests.helpers import Rerun, assert_same_results


def with_facts():
    net = pn.case33bw()
    pp.create_svc(net, 17, 1.0, -10.0, 1.0, 145.0, controllable=False)
    return net


def created_solved_and_loaded(build, power_flow):
    net = copy.deepcopy(build())
    power_flow(net)
    return net, pp.from_json_string(pp.to_json(net))


@pytest.mark.quick_every(4)
@pytest.mark.parametrize(
    ("build", "power_flow"),
    [
        (pn.example_simple, pp.runpp),
        (pn.example_multivoltage, pp.runpp),
        (with_facts, pp.runpp),
        (street.__wrapped__, pp.runpp_3ph),
    ],
)
def test_every_table_is_the_same_bit_for_bit(build, power_flow, monkeypatch):
    fast = created_solved_and_loaded(build, power_flow)
    for original in shortcuts.ORIGINALS:
        monkeypatch.setattr(*original)
    for net, plain in zip(fast, created_solved_and_loaded(build, power_flow), strict=True):
        assert list(net) == list(plain) and net.std_types == plain.std_types
        for name, table in plain.items():
            if isinstance(table, pd.DataFrame):
                pd.testing.assert_frame_equal(net[name], table, check_exact=True, obj=name)


@pytest.mark.parametrize("windings", [2, 3])
def test_a_rerun_follows_powers_taps_and_the_source(windings):
    net, rng, rerun = substation_with_feeder(1, windings), np.random.default_rng(0), Rerun(taps=True)
    for position in (0, 3, -2):
        net.trafo["tap_pos"] = net.trafo3w["tap_pos"] = position
        net.load["scaling"], net.sgen["q_mvar"], net.ext_grid["vm_pu"] = rng.uniform((0, -1, 0.97), (2, 1, 1.03))
        pp.runpp(fresh := copy.deepcopy(net))
        rerun(net)
        assert_same_results(net, fresh)

"""Properties that hold on any net."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_linopf as lo
from tests.helpers import assert_exact, assert_unchanged, random_net

nets = st.builds(random_net, st.integers(0, 10**6), buses=st.integers(3, 12), loops=st.integers(0, 3))
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


@quick
@given(nets, st.sampled_from(["cost", "losses", "voltage_deviation", "curtailment"]))
@pytest.mark.slow
def test_result_holds_and_inputs_stay(net, objective):
    before = copy.deepcopy(net)
    lo.run_opf(net, objective=objective)
    assert_exact(net)
    assert_unchanged(net, before, results=False)


@quick
@given(nets, st.sampled_from([1e-3, 100.0]), st.sampled_from(["successive", "lindistflow"]))
@pytest.mark.slow
def test_order_labels_and_base_do_not_matter(net, sn_mva, model):
    other = copy.deepcopy(net)
    labels = dict(zip(net.bus.index, np.random.default_rng(0).permutation(500) * 7, strict=False))
    pp.toolbox.reindex_buses(other, labels)
    pp.toolbox.reindex_elements(other, "sgen", [41, 17])
    for name in ("bus", "line", "load", "sgen", "poly_cost"):
        other[name] = other[name].sample(frac=1, random_state=1)
    other.sn_mva = sn_mva
    assert lo.run_opf(other, model).objective == pytest.approx(lo.run_opf(net, model).objective, rel=1e-6, abs=1e-5)
    assert other.res_sgen.p_mw[[41, 17]].tolist() == pytest.approx(net.res_sgen.p_mw.tolist(), abs=2e-3)

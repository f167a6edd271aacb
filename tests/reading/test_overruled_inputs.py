"""Inputs that are valid, but with which a study would answer another question than was meant, get a warning."""

import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases

SUN = pd.DataFrame({0: [0.0, 1.0, 2.0, 1.0]})


@pytest.fixture
def net():
    return cases.get("case33bw")


def test_profile_times_a_scaling_of_zero(net):
    pp.create_sgen(net, 18, 2.0, scaling=0.0)
    with pytest.warns(lo.LinopfWarning, match="sgen 0: it is multiplied by a scaling of 0"):
        assert lo.run_pf_series(net, {("sgen", "p_mw"): SUN}, 1.0).summary().generation_mwh == 0
    scaled = lo.run_pf_series(net, {("sgen", "p_mw"): SUN, ("sgen", "scaling"): SUN * 0 + 1}, 1.0)
    assert scaled.summary().generation_mwh == pytest.approx(4.0)


def test_profile_far_above_a_limit_from_a_snapshot(net):
    pp.create_sgen(net, 18, 0.2)
    lo.make_controllable(net, "sgen")
    with pytest.warns(lo.LinopfWarning, match="sgen 0: it reaches 2 MW.*above max_p_mw"):
        assert lo.run_curtailment(net, {("sgen", "p_mw"): SUN}, step_h=1.0).summary().available_mwh == pytest.approx(
            0.6
        )
    net.sgen["max_p_mw"] = 1.4  # An ordinary feed-in cap gets none.
    assert lo.run_curtailment(net, {("sgen", "p_mw"): SUN}, step_h=1.0).summary().available_mwh == pytest.approx(3.4)


@pytest.mark.parametrize("study", [lo.run_pf_series, lo.run_curtailment])
def test_battery_that_would_discharge_for_ever(net, study):
    pp.create_sgen(net, 18, 2.0)
    lo.make_controllable(net, "sgen")
    pp.create_storage(net, 6, -0.5, max_e_mwh=1.0)
    with pytest.warns(lo.LinopfWarning, match="storage 0: it has no profile.*4 hours"):
        study(net, {("sgen", "p_mw"): SUN}, step_h=1.0)
    assert study(net, {("sgen", "p_mw"): SUN}, step_h=0.25).summary().discharged_mwh == pytest.approx(0.5)


def test_add_limits_names_the_placeholders_that_it_keeps():
    net = cases.get("cigre_mv")
    new = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    with pytest.warns(lo.LinopfWarning, match="bus 0, 1, .*pandapower writes for no limit") as caught:
        lo.add_limits(net, (0.95, 1.05))
    assert len(caught) == 2 and (net.bus.max_vm_pu.drop(new) == 2.0).all()
    lo.add_limits(net, None)


def test_unknown_header_does_not_blame_the_column_of_times(net, tmp_path):
    (tmp_path / "prices.csv").write_text("Zeit;Preis [EUR/MWh]\n13.06.2026 12:00;85,5\n13.06.2026 13:00;90,5\n")
    with pytest.raises(lo.InvalidInput, match="name or label 'Preis"):
        lo.read_profiles(tmp_path / "prices.csv", net, "load", "shedding_cost_eur_per_mw")

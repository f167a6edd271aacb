"""Freedom that nobody meant is named or taken away, and a prepared net gets no warning."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import CABLE, assert_exact, assert_unchanged, empty_net, feeder, flexible, substation, with_pv


class TestUnitsWithoutLimits:
    @pytest.mark.parametrize(
        ("element", "column"), [("sgen", "min_p_mw"), ("load", "max_p_mw"), ("sgen", "max_q_mvar")]
    )
    def test_are_named(self, element, column):
        net = with_pv(feeder())
        lo.make_controllable(net, element, 0)
        net[element].loc[0, column] = np.nan
        with pytest.warns(lo.LinopfWarning, match=f"{element} 0: .*{column}.*make_controllable"):
            lo.run_opf(net, objective="losses")
        net[element].loc[0, column] = 1e9 if column.startswith("max") else -1e9
        lo.run_opf(net, objective="losses")
        assert_exact(net)

    @pytest.mark.parametrize("kind", ["generation", "load"])
    @pytest.mark.parametrize("element", ["sgen", "storage", "load"])
    @pytest.mark.quick_every(5)
    def test_make_no_room(self, kind, element):
        net = feeder()
        arguments = (2.0,) if element == "storage" else ()
        unit = getattr(pp, f"create_{element}")(net, 3, 0.5, *arguments, q_mvar=0.1)
        expected = lo.run_hosting_capacity(net, [2, 3], kind).capacity.p_mw
        net[element]["controllable"] = net[element].index == unit
        with pytest.warns(lo.LinopfWarning, match="its set point is taken as that limit"):
            result = lo.run_hosting_capacity(net, [2, 3], kind)
        assert result.capacity.p_mw.tolist() == pytest.approx(expected.tolist(), rel=1e-5)

    def test_the_side_that_is_given_still_helps(self):
        net = feeder()
        expected = lo.run_hosting_capacity(net, [3]).capacity.p_mw[3]
        pp.create_sgen(net, 3, 2.0, **flexible())
        with pytest.warns(lo.LinopfWarning, match="no max_p_mw"):
            assert lo.run_hosting_capacity(net, [3]).capacity.p_mw[3] == pytest.approx(expected, rel=1e-5)


class TestVoltagesWithoutLimits:
    @pytest.mark.parametrize("placeholders", [False, True])
    @pytest.mark.parametrize("model", ["successive", "lindistflow", "quadratic"])
    def test_a_gen_holds_its_set_point(self, placeholders, model):
        net = feeder((0.0, 2.0) if placeholders else None)
        pp.create_gen(net, 3, 0.5, vm_pu=1.002, min_p_mw=0.0, max_p_mw=1.0)
        with pytest.warns(lo.LinopfWarning, match="gen 0: .*holds its voltage.*add_limits"):
            lo.run_opf(net, model)
        assert net.res_gen.vm_pu[0] == pytest.approx(1.002) and net.res_gen.p_mw[0] > 0.9

    def test_its_q_limits_are_then_reported(self):
        net = feeder(None)
        pp.create_gen(net, 3, 0.5, vm_pu=1.02, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=-0.1, max_q_mvar=0.1)
        with pytest.warns(lo.LinopfWarning), pytest.raises(lo.Infeasible, match="gen 0: max_q_mvar"):
            lo.run_opf(net)

    @pytest.mark.parametrize("limits", [{}, {"max_vm_pu": 1.05}])
    def test_an_idle_cable_does_not_pull_the_source_down(self, limits):
        net = empty_net()
        pp.create_buses(net, 2, 20.0, **limits)
        pp.create_ext_grid(net, 0, vm_pu=1.01, controllable=True)
        pp.create_line(net, 0, 1, 5.0, CABLE)
        with pytest.warns(lo.LinopfWarning, match="ext_grid 0"):
            lo.run_opf(net)
        assert net.res_bus.vm_pu[0] == pytest.approx(1.01, abs=1e-4)


class TestMissingGridLimits:
    @pytest.mark.parametrize("study", [lo.run_hosting_capacity, lo.run_operating_envelopes])
    @pytest.mark.parametrize("column", ["bus.max_vm_pu", "line.max_loading_percent", "trafo.max_loading_percent"])
    @pytest.mark.quick_every(5)
    def test_each_kind_is_named(self, study, column):
        net = substation()
        table, name = column.split(".")
        net[table][name] = np.nan
        with pytest.warns(lo.LinopfWarning, match=f"has no {column}, .*add_limits"):
            study(net, [3])
        lo.add_limits(net)
        assert_exact(net, study(net, [3]))

    @pytest.mark.parametrize("study", [lo.run_capability_area, lambda net: lo.run_opf(net, objective="curtailment")])
    def test_a_net_with_none_at_all(self, study):
        net = with_pv(feeder(None))
        net.line["max_loading_percent"] = 0.0
        with pytest.warns(lo.LinopfWarning, match="the net has no"):
            study(net)


class TestUnsuppliedLoad:
    @pytest.mark.parametrize("study", [lo.run_pf, lo.run_opf, lo.run_hosting_capacity])
    def test_is_named(self, study):
        net = feeder()
        net.line.loc[1, "in_service"] = False
        with pytest.warns(lo.LinopfWarning, match=r"load 1, 2: not supplied.*\(2 MW"):
            study(net)
        net.load.loc[1, "in_service"] = net.bus.loc[3, "in_service"] = False
        study(net)

    def test_locked_switches(self):
        net = feeder()
        pp.create_line(net, 0, 3, 2.0, CABLE)
        pp.create_switches(net, [0, 2, 0], [0, 2, 3], "l", closed=[False, False, True])
        net.switch.loc[0, "controllable"] = False
        assert lo.run_reconfiguration(net).changes["index"].tolist() == [1]
        assert net.res_load.p_mw.sum() == pytest.approx(3.0)
        net.switch["controllable"] = False
        with pytest.warns(lo.LinopfWarning) as caught:
            lo.run_reconfiguration(net)
        assert ["load 0, 1: not" in str(caught[0].message), "no switch" in str(caught[1].message)] == [True, True]


class TestSetpointDispatch:
    @pytest.fixture
    def net(self):
        net = feeder()
        pp.create_sgens(net, [3, 3, 1], [1.0, 0.2, 0.5], **flexible(max_p_mw=2.0, min_q_mvar=-0.5, max_q_mvar=0.5))
        return net

    def test_the_present_exchange_moves_nothing(self, net):
        pp.create_poly_cost(net, 0, "ext_grid", 50.0)
        pp.runpp(net)
        assert lo.run_setpoint(net, *net.res_ext_grid.iloc[0]).distance_mva < 1e-5
        assert net.res_sgen.to_numpy() == pytest.approx(net.sgen[["p_mw", "q_mvar"]].to_numpy(), abs=1e-4)

    @pytest.mark.parametrize("q_mvar", [0.5, 9.0])
    def test_merit_order_also_where_q_is_out_of_reach(self, net, q_mvar):
        net.sgen.loc[2, "in_service"] = False
        pp.create_poly_costs(net, [0, 1], "sgen", [90.0, 10.0])
        result = lo.run_setpoint(net, 0.5, q_mvar)
        assert net.res_sgen.p_mw[1] == pytest.approx(2.0, abs=1e-4)
        assert result.objective == pytest.approx(result.distance_mva**2)
        assert_exact(net)

    def test_with_whole_positions(self):
        net = with_pv(substation())
        pp.create_shunt(net, 2, -0.3, max_step=3, step=0)
        lo.make_controllable(net, "shunt")
        lo.make_controllable(net, "trafo")
        reached = copy.deepcopy(net)
        reached.shunt["step"], reached.trafo["tap_pos"], reached.sgen["p_mw"] = 2, -1, 1.0
        pp.runpp(reached)
        assert lo.run_setpoint(net, *reached.res_ext_grid.iloc[0]).distance_mva < 5e-3
        assert net.res_shunt.step[0] == 2
        assert_exact(net)


class TestPreparing:
    def test_limits_fill_only_gaps(self):
        net = cases.get("cigre_mv")
        net.bus.loc[3, "max_vm_pu"], net.line.loc[2, "max_loading_percent"], net.line.loc[4, "max_i_ka"] = (
            1.02,
            60,
            None,
        )
        lo.add_limits(net, (0.85, 1.08), 120.0)
        assert net.bus.max_vm_pu.tolist() == [1.02 if bus == 3 else 1.08 for bus in net.bus.index]
        assert net.line.max_loading_percent[[1, 2, 4]].tolist() == pytest.approx([120, 60, np.nan], nan_ok=True)
        assert (net.trafo.max_loading_percent == 120).all() and (net.bus.min_vm_pu == 0.85).all()

    def test_ranges_from_the_nameplate(self):
        net = feeder()
        pp.create_sgens(net, [1, 2, 3], 2.0, scaling=0.5, name=["roof", "barn", "field"])
        net.sgen.loc[2, "max_p_mw"] = 4.0
        pp.create_gen(net, 2, 0.7)
        lo.make_controllable(net, "sgen", ["roof", "field"], cos_phi=0.8)
        lo.make_controllable(net, "load", 1)
        lo.make_controllable(net, "gen")
        ranges = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
        assert net.sgen.controllable.tolist() == [True, False, True] and net.sgen.loc[1, ranges].isna().all()
        assert net.sgen.loc[[0, 2], ranges].to_numpy() == pytest.approx(np.array([[0, 1, -0.75, 0.75], [0, 4, -3, 3]]))
        assert net.load.loc[1, ranges].tolist() == [0.0, 1.0, 0.3, 0.3] and net.gen.max_p_mw[0] == 0.7
        lo.run_opf(net)
        assert_exact(net)

    @pytest.mark.slow
    def test_a_prepared_simbench_net_gets_no_warning(self):
        import simbench

        net = cases.get("1-LV-rural1--2-sw")
        year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        profiles = {key: frame.iloc[14_000:14_004] for key, frame in year.items() if key[0] != "storage"}
        lo.add_limits(net)
        net.trafo["oltc"] = True
        for element in ("sgen", "storage", "trafo"):
            lo.make_controllable(net, element, cos_phi=0.95)
        assert (net.storage.max_p_mw == -net.storage.min_p_mw).all() and (net.storage.max_p_mw > 0).all()
        assert net.trafo.tap_changer_type[0] == "Ratio"
        assert_exact(net, lo.run_multiperiod(net, profiles, 0.25))
        assert_exact(net, lo.run_hosting_capacity(net, net.load.bus.iloc[:1]))

    def test_single_phase_pv(self):
        net = cases.get("ieee37")
        pp.create_asymmetric_sgen(net, 708, p_b_mw=0.2)
        lo.make_controllable(net, "asymmetric_sgen")
        lo.run_opf_3ph(net)
        powers = net.res_asymmetric_sgen_3ph.filter(like="p_").iloc[0]
        assert powers.tolist() == pytest.approx([0.0, 0.2, 0.0], abs=1e-6)

    @pytest.mark.parametrize(
        ("call", "text"),
        [
            (lambda net: lo.add_limits(net, (1.1, 0.9)), "vm_pu"),
            (lambda net: lo.add_limits(net, (90, 110)), "per unit"),
            (lambda net: lo.add_limits(net, loading_percent=0), "loading_percent"),
            (lambda net: lo.make_controllable(net, "sgens"), "element"),
            (lambda net: lo.make_controllable(net, "load", [0, 7]), "no label 7"),
            (lambda net: lo.make_controllable(net, "load", cos_phi=0), "cos_phi"),
            (lambda net: lo.make_controllable(net, "storage"), "storage 0: its power is not known"),
            (lambda net: lo.make_controllable(net, "trafo", 0), "trafo 0: it has no tap changer"),
        ],
    )
    def test_bad_input_changes_nothing(self, call, text):
        net = substation()
        net.trafo["tap_side"], net.bus["min_vm_pu"] = None, np.nan
        pp.create_storage(net, 2, 0.0, 1.0)
        before = copy.deepcopy(net)
        with pytest.raises(lo.InvalidInput, match=text):
            call(net)
        assert_unchanged(net, before)


def test_envelopes_hold_controllable_taps():
    net = substation(tap_pos=-1)
    expected = lo.run_operating_envelopes(net, [2, 3]).export_mw
    lo.make_controllable(net, "trafo")
    with pytest.warns(lo.LinopfWarning, match="trafo stay at their set points"):
        result = lo.run_operating_envelopes(net, [2, 3])
    pd.testing.assert_frame_equal(result.export_mw, expected)
    assert_exact(net, result)

"""pandapower's loops, the command line, and the public names."""

import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.__main__ import main
from tests.helpers import two_bus


@pytest.mark.filterwarnings("ignore:net.controller")
def test_run_timeseries_logs_prices():
    net = cases.OPF_SET["33 congested"]()
    available = pd.DataFrame({unit: [0.2, 3.0, 1.0] for unit in net.sgen.index})
    ConstControl(net, "sgen", "max_p_mw", net.sgen.index, profile_name=net.sgen.index, data_source=DFData(available))
    writer = OutputWriter(net, range(3), output_path=None, log_variables=[("res_bus", "lam_p"), ("res_sgen", "p_mw")])
    run_timeseries(net, range(3), run=lo.run_opf, verbose=False, objective="cost")
    for step in range(3):
        net.sgen["max_p_mw"] = available.loc[step]
        lo.run_opf(net)
        assert writer.output["res_bus.lam_p"].loc[step].tolist() == pytest.approx(net.res_bus.lam_p.tolist())


def test_run_control_with_the_linear_power_flow():
    net = cases.add_substation(cases.get("case33bw"))
    DiscreteTapControl(net, 0, 1.02, 1.04)
    run_control(net, run=lo.run_pf)
    assert net.trafo.tap_pos[0] < 0 and 1.02 < net.res_bus.vm_pu[1] < 1.04


@pytest.mark.slow
def test_example_on_the_command_line():
    done = subprocess.run([sys.executable, "-m", "pp_linopf"], capture_output=True, text=True, check=True)
    assert "every limit holds" in done.stdout and "tap_pos" in done.stdout
    assert not done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.slow
def test_files_in_any_unicode(tmp_path, encoding, capsys):
    net = two_bus()
    net.name = "Süd"
    (tmp_path / "net.json").write_bytes(pp.to_json(net).replace("\\u00fc", "ü").encode(encoding))
    assert main([str(tmp_path / "net.json"), "--model", "lindistflow", "-o", str(tmp_path / "out.json")]) == 0
    assert "Süd" in capsys.readouterr().out
    assert pp.from_json(str(tmp_path / "out.json")).res_cost == pytest.approx(50)


@pytest.mark.parametrize("content", [None, b"", b"{", b"[1, 2]", b'{"bus": 3}', b"\xe9\xe8 text", b"null"])
def test_bad_file_gets_one_line(tmp_path, content, capsys):
    if content is not None:
        (tmp_path / "net.json").write_bytes(content)
    assert main([str(tmp_path / "net.json")]) == 2
    assert capsys.readouterr().err.startswith("error: ")


def test_infeasible_file(tmp_path, capsys):
    net = two_bus()
    net.line["max_loading_percent"] = 1.0
    pp.to_json(net, str(tmp_path / "net.json"))
    assert main([str(tmp_path / "net.json")]) == 1
    assert "line 0: max_loading_percent" in capsys.readouterr().err


@pytest.mark.slow
def test_heavy_libraries_are_imported_on_use_only():
    code = (
        "import sys, pandapower; before = set(sys.modules); import pp_linopf; "
        "print([m for m in ('pyomo', 'matplotlib', 'pyscipopt', 'joblib') if m in set(sys.modules) - before])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )

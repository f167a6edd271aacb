"""The command line's files: their formats, failed writes, and objects from outside pandapower."""

import json
import os
import sqlite3
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.timeseries import DFData

import pp_linopf as lo
from pp_linopf import writing
from pp_linopf.__main__ import main
from pp_linopf.io.net_files import write_net_file
from tests.helpers import assert_exact, feeder, substation


@pytest.fixture
def folder(tmp_path, monkeypatch):
    pp.to_json(feeder(), str(tmp_path / "net.json"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "read"),
    [("out.XLSX", pp.from_excel), ("out.p", pp.from_pickle), ("out.sqlite", pp.from_sqlite), ("out", pp.from_json)],
)
@pytest.mark.slow
def test_output_has_the_format_of_its_suffix(folder, name, read):
    assert main(["net.json", "-o", name]) == 0
    assert_exact(read(name))
    assert {path.name for path in folder.iterdir()} == {"net.json", name}


@pytest.mark.parametrize(("name", "text"), [("out.mat", ".xlsx"), ("nowhere/out.json", "folder")])
def test_an_output_that_cannot_be_written_fails_early(folder, capsys, name, text):
    assert main(["net.json", "-o", name]) == 2
    out, error = capsys.readouterr()
    assert text in error and not out


def test_a_failed_write_keeps_the_old_file(folder, monkeypatch, capsys):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    (folder / "old.xlsx").write_text("precious")
    monkeypatch.setattr(pd.DataFrame, "to_excel", full_disk)
    assert main(["net.json", "-o", "old.xlsx"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert (folder / "old.xlsx").read_text() == "precious" and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("arguments", [["net.xlsx"], ["net.json", "-o", "out.xlsx"]])
def test_a_missing_extra_is_named(folder, monkeypatch, capsys, arguments):
    monkeypatch.setattr(writing, "find_spec", lambda module: None)
    assert main(arguments) == 2
    assert "extra 'excel'" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
@pytest.mark.slow
def test_an_unknown_controller_is_skipped_by_name(folder, capsys, suffix):
    source = "from pandapower.control import DiscreteTapControl\nclass HouseRule(DiscreteTapControl): pass\n"
    (folder / "house.py").write_text(source)
    net = substation()
    __import__("house").HouseRule(net, 0, 1.0, 1.05)
    control.ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: [1.0]})))
    control.SplineCharacteristic(net, [0, 1, 2], [1, 2, 4])
    getattr(pp, "to_excel" if suffix == "xlsx" else "to_json")(net, name := f"own.{suffix}")
    del sys.modules["house"]
    assert main([name, "-o", "out.json"]) == 0
    error = capsys.readouterr().err
    assert "skipped house.HouseRule, since" in error and "1 ConstControl" in error and "house" not in sys.modules
    assert [type(item) for item in pp.from_json("out.json").controller.object] == [control.ConstControl]
    assert main([name, "-o", name]) == 2
    assert "would lose" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("marker", "function"),
        ("marker", "Marker"),
        ("pandas_marker", "Index"),
        ("pandas", "read_csv"),
        ("builtins", "open"),
    ],
)
@pytest.mark.quick_every(3)
def test_a_file_names_no_code_to_run(folder, capsys, module, name):
    for stand_in in ("marker", "pandas_marker"):
        (folder / f"{stand_in}.py").write_text("raise SystemExit('imported')")
    content = json.loads(pp.to_json(feeder()))
    content["_object"]["note"] = {"_module": module, "_class": name, "_object": "missing.txt"}
    (folder / "net.json").write_text(json.dumps(content))
    assert main(["net.json"]) == 0
    assert f"skipped {module}." in capsys.readouterr().err


@pytest.mark.slow
def test_piecewise_costs_survive_a_database(folder):
    net = feeder()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 10.0], [1, 9, 20.0]])
    pp.to_json(net, "net.json")
    assert main(["net.json", "-o", "out.db"]) == 0
    assert lo.run_opf(pp.from_sqlite("out.db")).objective == pytest.approx(lo.run_opf(net).objective)


def test_text_in_a_net_workbook_stays_text(tmp_path):
    net = feeder()
    net.bus["name"] = ["=K12+T3", "{=A1}", "mailto:north", None]
    net.line["name"] = ["internal:cable", "https://" + "x" * 2100, "-Q0"]
    net.name, net.load["=zone"] = "=Süd", "=1"
    write_net_file(net, tmp_path / "net.xlsx")
    back = pp.from_excel(str(tmp_path / "net.xlsx"))
    assert back.bus.name[:3].tolist() == net.bus.name[:3].tolist() and pd.isna(back.bus.name[3])
    assert back.line.name.tolist() == net.line.name.tolist()
    assert back.name == "=Süd" and set(back.load["=zone"]) == {"=1"}


def test_text_that_a_workbook_would_cut_short_is_refused(tmp_path):
    net = feeder()
    net.line.loc[1, "geo"] = json.dumps({"type": "LineString", "coordinates": [[8.123456, 49.123456]] * 2000})
    with pytest.raises(lo.InvalidInput, match="line 1: geo is longer.*json"):
        write_net_file(net, tmp_path / "net.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_database_is_closed_before_it_is_moved(tmp_path, monkeypatch):
    opened, connect, replace = [], sqlite3.connect, os.replace

    def replace_if_closed(source, target):
        with pytest.raises(sqlite3.ProgrammingError, match="closed"):
            opened[0].cursor()
        replace(source, target)

    monkeypatch.setattr(sqlite3, "connect", lambda name: opened.append(connect(name)) or opened[-1])
    monkeypatch.setattr(os, "replace", replace_if_closed)
    write_net_file(feeder(), tmp_path / "net.db")
    assert len(pp.from_sqlite(str(tmp_path / "net.db")).line) == 3


@pytest.mark.parametrize(("stage", "status"), [("pandapower.convert_format", 2), ("pp_linopf.__main__.run_opf", 1)])
def test_lack_of_memory_is_named(folder, monkeypatch, capsys, stage, status):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(stage, exhausted)
    assert main(["net.json"]) == status
    assert "not enough memory" in capsys.readouterr().err


@pytest.fixture
def meters(folder):
    Path("meters.csv").write_text("Zeit;0 [kW]\n13.06.2026 12:00;800,5\n13.06.2026 12:30;1200\n13.06.2026 13:00;400\n")
    return ["net.json", "--profiles", "meters.csv", "--table", "load", "--column", "p_mw"]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.zip", lambda name: lo.load_result(name).res_load.p_mw),
        ("out.xlsx", lambda name: pd.read_excel(name, "res_load.p_mw", index_col=0)),
        ("out", lambda name: pd.read_csv(f"{name}/res_load.p_mw.csv", index_col=0)),
    ],
)
def test_profiles_in_and_results_out(meters, capsys, name, read):
    assert main([*meters, "--sample", "2", "-o", name]) == 0
    assert read(name).iloc[:, 0].tolist() == pytest.approx([0.8005, 1.2, 0.4])
    printed = capsys.readouterr().out
    assert "losses_mwh" in printed and "at 2 of 3 steps: every limit holds" in printed


@pytest.mark.parametrize(("cell", "keyword"), [("n/e", "missing="), ("", "fill="), ("900", None)])
def test_advice_that_needs_python_says_so(meters, capsys, cell, keyword):
    Path("meters.csv").write_text(Path("meters.csv").read_text().replace("1200", cell))
    assert main([*meters, "--sample", "1"]) == (2 if keyword else 0)
    said = capsys.readouterr().err
    assert f"has no option for {keyword}." in said if keyword else "note:" not in said


@pytest.mark.parametrize(("name", "text"), [("out.json", "result over time"), ("meters.csv", "overwrite the profiles")])
def test_output_that_does_not_suit_profiles(meters, capsys, name, text):
    assert main([*meters, "-o", name]) == 2
    assert text in capsys.readouterr().err

"""A result by attribute, as a summary, in a notebook, in a workbook and as CSV."""

import copy

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import feeder, losses, solved, with_pv
from tests.release import store

HOSTILE = ['=HYPERLINK("x")', "<b>$mill$</b>", "<r>&</r>", "@farm"]
HOURS = pd.date_range("2026-10-25 01:30", periods=3, freq="30min", tz="Europe/Berlin")
SUN = {("sgen", "p_mw"): pd.DataFrame({0: [0.0, 30.0, 2.0]}, HOURS)}


@pytest.fixture(scope="module")
def day():
    net = with_pv(feeder(), 30.0)
    net.bus["name"] = HOSTILE
    return net, lo.run_multiperiod(net, SUN)


def test_tables_by_attribute(day):
    result = day[1]
    assert isinstance(result, lo.MultiperiodResult) and isinstance(result, lo.Result)
    assert result.res_bus.vm_pu.equals(result["res_bus", "vm_pu"]) and result.res_bus["vm_pu"].shape == (3, 4)
    assert {"res_line", "summary"} <= set(dir(result)) and "loading_percent" in dir(result.res_line)
    assert ("res_sgen", "p_mw") in result and all(len(result[key]) == 3 for key in result.keys())  # noqa: SIM118
    assert copy.deepcopy(result.res_bus).vm_pu.equals(result.res_bus.vm_pu)
    with pytest.raises(AttributeError, match="its tables are res_line"):
        _ = result.res_gen
    with pytest.raises(AttributeError, match="no column 'vm' in res_bus"):
        _ = result.res_bus.vm


def test_summary_agrees_with_runpp(day):
    net, result = day
    steps, summary = [solved(net, result, step) for step in HOURS], result.summary()
    exchange, fed = np.array([[step.res_ext_grid.p_mw[0], step.res_sgen.p_mw[0]] for step in steps]).T
    expected = {
        "hours": 1.5,
        "load_mwh": 4.5,
        "generation_mwh": fed.sum() / 2,
        "curtailed_mwh": (32.0 - fed.sum()) / 2,
        "import_mwh": exchange[exchange > 0].sum() / 2,
        "export_mwh": -exchange[1] / 2,
        "losses_mwh": sum(map(losses, steps)) / 2,
        "cost_eur": 25 * exchange.sum(),
        "min_vm_pu": steps[0].res_bus.vm_pu[3],
        "max_loading_percent": steps[1].res_line.loading_percent[2],
    }
    assert summary[list(expected)].to_dict() == pytest.approx(expected, abs=1e-5)
    assert summary[["max_vm_at", "max_vm_step", "max_loading_at"]].tolist() == ["bus 3 (@farm)", HOURS[1], "line 2"]


def test_summary_of_one_moment_has_powers():
    net = feeder()
    summary = lo.run_opf(net).summary()
    assert summary["losses_mw"] == pytest.approx(losses(net)) and summary["min_vm_at"] == "bus 3 (farm)"
    assert not {"cost_eur", "curtailed_mw", "min_vm_step"} & set(summary.index)


@pytest.mark.slow
def test_own_tables_have_names_where_the_net_has_them():
    net = store.ring()
    assert list(lo.run_reconfiguration(net).changes) == ["element", "index", "closed"]
    for table in ("bus", "line", "switch"):
        net[table]["name"] = [f"{table[0]}{label}" for label in net[table].index]
    changes = lo.run_reconfiguration(net).changes
    assert len(changes) and changes["name"].tolist() == [f"s{label}" for label in changes["index"]]
    capacity = lo.run_hosting_capacity(net, [3]).capacity.loc[3]
    assert (capacity["name"], capacity["element_name"]) == ("b3", f"{capacity['element'][0]}{capacity['index']}")
    net.bus.loc[3, "min_vm_pu"] = 1.0
    assert lo.run_pf_series(net, store.PROFILES).violations["name"].tolist() == ["b3"]


def test_notebook_view_has_no_markup_from_names(day):
    html = lo.run_hosting_capacity(day[0], [1, 2])._repr_html_()
    assert "&lt;b&gt;$mill$" in html and "<b>" not in html and "<r>" not in html and "res_bus" in html


def test_workbook(day, tmp_path):
    result = day[1]
    result.to_excel(tmp_path / "day.xlsx")
    sheets = pd.read_excel(tmp_path / "day.xlsx", None, index_col=0)
    assert list(sheets) == ["summary", "names", *map(".".join, result.keys())]
    np.testing.assert_allclose(sheets["res_bus.vm_pu"], result.res_bus.vm_pu, rtol=1e-14)
    assert pd.to_datetime(sheets["res_bus.vm_pu"].index, utc=True).tolist() == HOURS.tolist()
    assert sheets["names"].query("element == 'bus'")["name"].str.strip().tolist() == HOSTILE
    book = openpyxl.load_workbook(tmp_path / "day.xlsx")
    assert all(cell.data_type != "f" and not cell.hyperlink for sheet in book for row in sheet for cell in row)


def test_csv_files(day, tmp_path):
    net = copy.deepcopy(day[0])
    net.bus.loc[3, "name"] = "@farm\r=1;+2"
    result = lo.run_hosting_capacity(net, [0, 3])
    result.to_csv(tmp_path / "out", keys=[("res_bus", "vm_pu"), "res_load"])
    names = {"summary", "capacity", "names", "res_bus.vm_pu", "res_load.p_mw", "res_load.q_mvar"}
    assert {file.stem for file in (tmp_path / "out").iterdir()} == names
    capacity = pd.read_csv(tmp_path / "out" / "capacity.csv", index_col="bus")
    assert capacity["name"].tolist() == [f"'{HOSTILE[0]}", "'@farm\r'=1;'+2"]
    np.testing.assert_allclose(capacity.p_mw, result.capacity.p_mw)
    with pytest.raises(lo.InvalidInput, match="'res_bus.vm' is not in this result"):
        result.to_csv(tmp_path / "out", keys=["res_bus.vm"])


@pytest.mark.filterwarnings("ignore:envelopes must hold")
@pytest.mark.parametrize("name", store.STUDIES)
@pytest.mark.quick_every(7)
def test_every_study_can_be_shown_and_exported(name, tmp_path):
    from tests.release.test_release import unpickled

    result = unpickled("format_1", name)
    result.to_excel(tmp_path / "out.xlsx")
    result.to_csv(tmp_path)
    sheets = pd.read_excel(tmp_path / "out.xlsx", None)
    assert len(sheets) == len(list(tmp_path.glob("*.csv"))) > 20
    assert sheets["summary"]["figure"].tolist() == result.summary().index.tolist()
    assert "summary" in result._repr_html_()


def test_too_large_for_excel_is_refused_with_the_alternative(tmp_path):
    net = feeder()
    pp.create_loads(net, [1] * 16_400, 0.0)
    (tmp_path / "old.xlsx").write_text("old")
    result = lo.run_pf(net)
    with pytest.raises(lo.InvalidInput, match="res_load.p_mw has 1 rows and 16,403 columns.*to_csv or save"):
        result.to_excel(tmp_path / "old.xlsx")
    assert (tmp_path / "old.xlsx").read_text() == "old"
    result.to_excel(tmp_path / "old.xlsx", keys=["res_bus"])
    assert "res_bus.vm_pu" in pd.read_excel(tmp_path / "old.xlsx", None)

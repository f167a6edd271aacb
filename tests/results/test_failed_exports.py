"""A folder of CSV files holds one whole export, whatever goes wrong; and who may read what is written."""

import os
import stat
from pathlib import Path

import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.writing import drafting
from tests.helpers import feeder


@pytest.fixture(scope="module")
def results():
    frames = (pd.DataFrame({0: [p_mw, 0.3]}) for p_mw in (0.5, 1.5))
    return [lo.run_pf_series(feeder(), lo.keep_cos_phi(feeder(), {("load", "p_mw"): frame}), 1.0) for frame in frames]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def fail_moves(monkeypatch, when, error):
    """`when` is asked with the targets of all moves so far."""
    replace, targets = os.replace, []

    def failing(source, target):
        targets.append(Path(target).name)
        if when(targets):
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)


@pytest.mark.parametrize("locked", ["res_bus.vm_pu.csv", "res_line.loading_percent.csv", "res_load.p_mw.csv"])
def test_a_locked_file_is_named_and_the_others_return(results, tmp_path, monkeypatch, locked):
    results[0].to_csv(tmp_path, ["res_bus.vm_pu", "res_line", "res_load.p_mw"])
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    fail_moves(monkeypatch, lambda targets: targets[-1] == locked, PermissionError(13, "Access is denied"))
    with pytest.raises(lo.InvalidInput, match=f"{locked}: Access is denied.*close it"):
        results[1].to_csv(tmp_path)
    assert contents(tmp_path) == before


def test_an_interrupted_export_leaves_no_new_folder(results, tmp_path, monkeypatch):
    fail_moves(monkeypatch, lambda targets: len(targets) == 5, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        results[0].to_csv(tmp_path / "new")
    assert not contents(tmp_path)


def test_old_files_that_cannot_return_are_kept(results, tmp_path, monkeypatch):
    results[0].to_csv(tmp_path)
    before = contents(tmp_path)
    fail_moves(monkeypatch, lambda targets: len(targets) > 4, OSError(5, "Input/output error"))
    with pytest.raises(lo.InvalidInput, match="Input/output error.*mixes two exports") as caught:
        results[1].to_csv(tmp_path)
    (kept,) = (path for path in tmp_path.iterdir() if path.is_dir())
    assert str(kept) in str(caught.value) and contents(kept) == before


def test_a_full_disk_names_the_file(results, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    with pytest.raises(lo.InvalidInput, match=r"\.csv: No space left"):
        results[0].to_csv(tmp_path)
    assert not contents(tmp_path)


@pytest.mark.parametrize(("method", "name"), [("save", "r.zip"), ("to_excel", "r.xlsx"), ("to_csv", "r")])
def test_no_draft_lies_in_a_folder_for_its_owner_alone(results, tmp_path, monkeypatch, method, name):
    """Windows turns the mode 0o700 of a new folder into a rule that its files take with them."""
    replace, modes = os.replace, set()
    monkeypatch.setattr(os, "replace", lambda old, new: modes.add(Path(old).parent.stat().st_mode) or replace(old, new))
    getattr(results[0], method)(tmp_path / name)
    (tmp_path / "ordinary").mkdir()
    assert modes == {(tmp_path / "ordinary").stat().st_mode}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_private_file_stays_private_throughout(tmp_path):
    (path := tmp_path / "private").touch(0o600)
    with drafting(path) as draft:
        draft.write_text("new")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600
    assert path.read_text() == "new" and stat.S_IMODE(path.stat().st_mode) == 0o600

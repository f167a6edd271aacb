"""Compiling and caching the kernels, each time in a new process; and the order of elimination."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pp_linopf
from pp_linopf.kernels import elimination

STUDY = """
import sys, pandas as pd, pp_linopf as lo
net = lo.networks.case33bw()
lo.run_opf(net)
assert not [name for name in sys.modules if name.startswith("pp_linopf.kernels")]
result = lo.run_pf_series(net, {("load", "scaling"): pd.DataFrame({0: [1.0, 1.0]})}, 1.0, %s)
assert abs(result.losses_mwh - 2 * 0.20268) < 1e-4
print(result.iterations)
"""
KERNEL = """
from pp_linopf.kernels.compiling import Kernel
from pp_linopf.kernels.constant import NUMBER

@Kernel
def answer(start: int) -> int:
    return start + NUMBER
"""


def copy_package(folder):
    source = Path(pp_linopf.__file__).parent
    return shutil.copytree(source, folder / "pp_linopf", ignore=shutil.ignore_patterns("__py*"))


def run(folder, limit="", code=None, **environment):
    """On a copy of the package, which has no cache yet."""
    if not (folder / "pp_linopf").exists():
        copy_package(folder)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    # Collecting garbage would take much of the time of the imports and of the compiler.
    command = [sys.executable, "-c", "import gc; gc.disable()\n" + (code or STUDY % limit)]
    done = subprocess.run(command, cwd=folder, env=inherited | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return "pp_linopf is compiling" in done.stderr, done.stderr, int(done.stdout)


@pytest.mark.slow
def test_the_first_process_compiles_and_says_so_unless_it_has_no_time(tmp_path):
    compiled, _, calls = run(tmp_path, "time_limit_s=5.0")
    assert not compiled and calls > 1
    assert run(tmp_path)[::2] == (True, 1)
    assert run(tmp_path, "time_limit_s=5.0")[::2] == (False, 1)


@pytest.mark.slow
def test_where_no_cache_can_be_written(tmp_path):
    """A file stands where each folder would be, which stops even a user who may write anywhere."""
    blocked = copy_package(tmp_path) / "kernels" / "__pycache__"
    blocked.touch()
    compiled, said, calls = run(tmp_path, XDG_CACHE_HOME=str(blocked), LOCALAPPDATA=str(blocked))
    assert compiled and calls == 1 and (sys.platform != "linux" or "NUMBA_CACHE_DIR" in said)


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_anew_and_mended(tmp_path):
    run(tmp_path)
    stored = sorted((tmp_path / "pp_linopf" / "kernels" / "__pycache__").glob("*.nbc"))
    damages = (lambda code: code[:4096] + bytes(4096) + code[8192:], lambda code: code[:50], lambda code: b"")
    assert len(stored) >= len(damages)
    for file, damage in zip(stored, itertools.cycle(damages)):
        file.write_bytes(damage(file.read_bytes()))
    assert run(tmp_path)[::2] == (True, 1)
    assert run(tmp_path)[::2] == (False, 1)


@pytest.mark.slow
def test_a_change_in_another_source_file_reaches_the_kernels(tmp_path):
    """As after an upgrade that leaves the kernel's own file as it was."""
    kernels = copy_package(tmp_path) / "kernels"
    (kernels / "answer.py").write_text(KERNEL)
    for number in (1, 20):
        (kernels / "constant.py").write_text(f"NUMBER = {number}")
        assert run(tmp_path, code="from pp_linopf.kernels.answer import answer; print(answer(0))")[2] == number


@pytest.mark.slow
def test_without_a_compiler_the_sequential_driver_does_the_work(tmp_path):
    compiled, _, calls = run(tmp_path, NUMBA_DISABLE_JIT="1")
    assert not compiled and calls > 1


def test_a_tree_is_eliminated_without_new_entries():
    child = np.arange(1, 200)
    plan = elimination.plan(200, child, np.random.default_rng(0).integers(child))
    assert len(plan.rows) == 200 + 199 and len(plan.targets) == 199


def test_the_plan_factorises_a_meshed_matrix():
    rng = np.random.default_rng(1)
    first, second = rng.integers(30, size=(2, 70))
    plan, matrix = elimination.plan(30, first, second, kept=4), np.zeros((30, 30))
    matrix[plan.position[first], plan.position[second]] = rng.uniform(-1, 1, 70)
    matrix += matrix.T + 20 * np.eye(30)
    columns = np.repeat(np.arange(30), np.diff(plan.starts))
    values, targets = matrix[plan.rows, columns], iter(plan.targets)
    for diagonal, end in zip(plan.starts[: plan.pivots], plan.starts[1:], strict=False):
        for entry in range(diagonal + 1, end):
            for partner in range(entry, end):
                values[next(targets)] -= values[entry] * values[partner] / values[diagonal]
    schur = matrix[26:, 26:] - matrix[26:, :26] @ np.linalg.solve(matrix[:26, :26], matrix[:26, 26:])
    left = columns >= 26
    np.testing.assert_allclose(values[left], schur[plan.rows[left] - 26, columns[left] - 26])


def test_a_plan_too_large_for_32_bits(monkeypatch):
    """With the integers that NumPy 1 makes on Windows."""
    size, arange = 50_000, np.arange
    monkeypatch.setattr(np, "arange", lambda *ends, dtype=np.int32: arange(*ends, dtype=dtype))
    child = np.arange(1, size)
    plan = elimination.plan(size, child, child - 1)
    ends = np.sort(plan.position[[child, child - 1]], axis=0).astype(np.int32)
    entries = plan.entry(*ends)
    assert (plan.rows[entries] == ends[1]).all() and (entries == plan.starts[ends[0]] + 1).all()

"""The wheel, the sdist and a git URL each work outside the checkout, with no extras."""

import configparser
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
# pip compiles nothing here, as few of its files are ever imported. So Python must keep what it compiles itself.
NOT_PASSED_ON = ("PYTHONDONTWRITEBYTECODE", "PYTHONPATH")
USE = """
import importlib.util, sys
import pp_linopf as lo
assert lo.__file__.startswith(sys.prefix) and not importlib.util.find_spec("pyscipopt")
for name in lo.networks.__all__:
    net = getattr(lo.networks, name)()
    lo.run_pf(net, "successive")
    assert lo.verify(net).max_vm_error_pu < 1e-6, name
"""


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name not in NOT_PASSED_ON}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_environment(folder):
    """Its Python."""
    run(sys.executable, "-m", "venv", folder, cwd=ROOT)
    # As in `shortcuts.py`: collecting garbage would take much of the time of the imports and of the compiler.
    next(folder.rglob("site-packages")).joinpath("seldom.pth").write_text("import gc; gc.set_threshold(50_000, 20, 20)")
    return folder / ("Scripts" if os.name == "nt" else "bin") / "python"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("install")
    shutil.copytree(ROOT, home / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "*build", "__pycache__"))
    run(sys.executable, "-m", "build", "--outdir", home, cwd=home / "source")
    return home


def test_each_kind_of_install(home):
    python = new_environment(home / "env")
    sources = [next(home.glob("*.whl")), next(home.glob("*.tar.gz"))]
    if (ROOT / ".git").exists():
        sources.append(f"git+{ROOT.as_uri()}")
    for source in sources:
        run(python, "-m", "pip", "install", "--no-compile", source, cwd=home)
        assert "every limit holds" in run(python, "-m", "pp_linopf", cwd=home)
        assert "--profiles" in run(python.with_name("pp-linopf"), "--help", cwd=home)
        run(python, "-c", USE, cwd=home)
        run(python, "-m", "pip", "uninstall", "--yes", "pp_linopf", cwd=home)


STUDIES = """
import warnings
import numpy as np
import pandapower as pp
import pandas as pd
import pp_linopf as lo
from pp_linopf.__main__ import main
import store

warnings.simplefilter("ignore")
for name, study in store.STUDIES.items():
    net = store.ring()
    result = study(net)
    for part in result.values() if isinstance(result, dict) else [result]:
        check = lo.verify(net, part)
        assert check.ok and check.max_vm_error_pu < 1e-6, (name, check)
    result.save("result.zip")
    assert lo.load_result("result.zip").summary().equals(result.summary())
exact = lo.run_opf(store.held(store.ring())).objective
for model, solver in [("lindistflow", "highs"), ("socp", None), ("successive", "pyomo:scip"), ("rectangular", None)]:
    assert abs(lo.run_opf(store.held(store.ring()), model, solver=solver).objective / exact - 1) < 0.02, model
lo.run_opf(store.ring(), "lindistflow", solver_options={"threads": 1})
net = lo.networks.case33bw()
day = {("load", "scaling"): pd.DataFrame({load: np.linspace(0.5, 1.0, 96) for load in net.load.index})}
assert abs(lo.run_pf_series(net, day, 0.25)["res_line", "pl_mw"].iloc[-1].sum() - 0.20268) < 1e-5
pp.create_storage(net, 18, 0.0, 1.0, soc_percent=50.0, controllable=True, min_p_mw=-0.2, max_p_mw=0.2)
fast, sequential = (lo.run_multiperiod(net, day, 0.25, solver=solver) for solver in (None, "piqp"))
assert fast.solver == "interior_point" and abs(fast.objective / sequential.objective - 1) < 1e-4
net = store.ring()
pp.control.DiscreteTapControl(net, 0, 1.0, 1.05)
assert lo.verify(net, lo.run_opf(store.held(net), run_control=True)).max_vm_error_pu < 1e-6
open("load.p_mw.csv", "w").write("Zeit;0 [kW]\\n13.06.2026 12:00;800,5\\n13.06.2026 12:30;900")
assert lo.run_curtailment(net, lo.read_profiles(".", net), "pro_rata").summary()["hours"] == 1.0
pp.to_json(net, "net.json")
assert main(["net.json", "-o", "out.json"]) == 0 and len(pp.from_json("out.json").controller) == 1
"""


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the lowest numba and pyarrow have no wheels for this Python")
def test_main_studies_at_the_lowest_declared_versions_and_each_older_pandapower(tmp_path):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lowest = [line.split(",")[0].replace(">=", "==") for line in setup["options"]["install_requires"].split()]
    assert "pandapower==3.2" in lowest
    python = new_environment(tmp_path / "env")
    install = python, "-m", "pip", "install", "--no-compile"
    run(*install, "pyscipopt", "pytest", "pandera~=0.26.1", *lowest, cwd=tmp_path)
    for folder in ("pp_linopf", "tests", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in (ROOT / "tests" / "release" / "store.py", ROOT / "pyproject.toml"):
        shutil.copy(file, tmp_path)
    assert "every limit holds" in run(python, "-c", STUDIES, cwd=tmp_path)
    # Each of these has physics of its own. The other packages stay; pandera above is the only new one that they need.
    for release in ("3.2.0", "3.3.3", "3.4.0"):
        run(*install, "--no-deps", f"pandapower=={release}", cwd=tmp_path)
        run(python, "-m", "pytest", "tests/test_pandapower_versions.py", cwd=tmp_path)


def test_the_developers_environment_has_its_python_as_venv_would_give_it(tmp_path, monkeypatch):
    script = runpy.run_path(str(ROOT / "scripts" / "dev.py"))
    own = tmp_path / "own"
    script["install"].__globals__.update(HOME=own, TOOLS=own / script["TOOLS"].name, run=lambda *_: None)
    monkeypatch.setattr("venv.EnvBuilder._setup_pip", lambda *_: None)
    script["install"]("")
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "usual", cwd=tmp_path)
    pythons = [min((tmp_path / name / script["TOOLS"].name).glob("python*")) for name in ("own", "usual")]
    assert pythons[0].is_symlink() == pythons[1].is_symlink()

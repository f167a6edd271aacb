"""The wheel, the sdist and a git URL each work outside the checkout, with no extras."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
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
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("install")
    shutil.copytree(ROOT, home / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "__pycache__"))
    run(sys.executable, "-m", "build", "--outdir", home, cwd=home / "source")
    venv.create(home / "env", with_pip=True)
    return home


def test_each_kind_of_install(home):
    python = home / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    sources = [next(home.glob("*.whl")), next(home.glob("*.tar.gz"))]
    if (ROOT / ".git").exists():
        sources.append(f"git+{ROOT.as_uri()}")
    for source in sources:
        run(python, "-m", "pip", "install", source, cwd=home)
        assert "every limit holds" in run(python, "-m", "pp_linopf", cwd=home)
        run(python, "-c", USE, cwd=home)
        run(python, "-m", "pip", "uninstall", "--yes", "pp_linopf", cwd=home)

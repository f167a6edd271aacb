"""Install the checkout into its own virtual environment, `.venv`, and run something there.

python scripts/dev.py install            only install, with all that the tests, lint and docs need
python scripts/dev.py demo [ARGS]        python -m pp_linopf
python scripts/dev.py test [ARGS]        pytest
python scripts/dev.py lint               ruff, mypy and import-linter
python scripts/dev.py docs               build the manual into docs/_build/html; any warning fails it
python scripts/dev.py examples [FILES]   run the manual's examples, and store what they print and draw
python scripts/dev.py bench [ARGS]       python -m benchmarks
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HOME = ROOT / ".venv"
TOOLS = HOME / ("Scripts" if os.name == "nt" else "bin")
PIP = ["python", "-m", "pip", "install", "--quiet", "--no-compile"]
TASKS = {
    # The guide to sizing uses tsam. Its own requirements would hold HiGHS and Pyomo back from their newest releases.
    "install": [[*PIP, "scikit-learn", "tqdm"], [*PIP, "--no-deps", "tsam"]],
    "demo": [["python", "-m", "pp_linopf"]],
    "test": [["python", "-m", "pytest", "-n", "2", "--dist", "worksteal"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "docs": [["python", "-m", "sphinx", "--fail-on-warning", "--fresh-env", "docs", "docs/_build/html"]],
    "examples": [["python", "scripts/examples.py"]],
    "bench": [["python", "-m", "benchmarks"]],
}
EXTRAS = {"install": "test,docs", "demo": "", "docs": "docs", "bench": "test,bench"}


def run(program: str, *arguments: str, folder: Path = ROOT) -> None:
    # pip compiles nothing here, as few of its files are ever imported. So Python must keep what it compiles itself.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    if status := subprocess.call([str(TOOLS / program), *arguments], cwd=folder, env=environment):
        sys.exit(status)


def install(extras: str) -> None:
    """Install once for each extra and each state of setup.cfg. Commas part the extras."""
    stamps = [HOME / f"installed[{extra}]" for extra in {"", *extras.split(",")}]
    wanted, listed = (ROOT / "setup.cfg").read_bytes(), f"[{extras}]" if extras else ""
    if all(stamp.exists() and stamp.read_bytes() == wanted for stamp in stamps):
        return
    if not TOOLS.exists():
        # As `python -m venv` does. A copied Python may not find its own library, on macOS for one.
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    print(f"Installing pp_linopf{listed} into {HOME.name} ...", flush=True)
    run(*PIP, "--editable", f".{listed}")
    for stamp in stamps:
        stamp.write_bytes(wanted)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    task = sys.argv[1]
    install(EXTRAS.get(task, "test"))
    for command in TASKS[task]:
        run(*command, *sys.argv[2:], folder=Path.cwd() if task == "demo" else ROOT)

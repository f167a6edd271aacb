"""Install the checkout into its own virtual environment, `.venv`, and run something there.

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
TASKS = {
    "demo": [["python", "-m", "pp_linopf"]],
    "test": [["python", "-m", "pytest", "-n", "2"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "docs": [["python", "-m", "sphinx", "--fail-on-warning", "--fresh-env", "docs", "docs/_build/html"]],
    "examples": [["python", "scripts/examples.py"]],
    "bench": [["python", "-m", "benchmarks"]],
}
EXTRAS = {"demo": "", "docs": "[docs]", "bench": "[test,bench]"}


def run(program: str, *arguments: str, folder: Path = ROOT) -> None:
    if status := subprocess.call([str(TOOLS / program), *arguments], cwd=folder):
        sys.exit(status)


def install(extras: str) -> None:
    """Install once for each set of extras and each state of setup.cfg."""
    stamp, wanted = HOME / f"installed{extras}", (ROOT / "setup.cfg").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    if not TOOLS.exists():
        # As `python -m venv` does. A copied Python may not find its own library, on macOS for one.
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    print(f"Installing pp_linopf{extras} into {HOME.name} ...", flush=True)
    run("python", "-m", "pip", "install", "--quiet", "--editable", f".{extras}")
    stamp.write_bytes(wanted)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    task = sys.argv[1]
    install(EXTRAS.get(task, "[test]"))
    for command in TASKS[task]:
        run(*command, *sys.argv[2:], folder=Path.cwd() if task == "demo" else ROOT)

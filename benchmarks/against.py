"""`python -m benchmarks.against FOLDER`: some long studies with this checkout, and with another one in FOLDER.

It shows what a change has gained. The manual has only the figures of today, so nothing is written.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import table

CALLS = {
    "`iterative_ldf`, 30 batteries, 30 days": "lo.run_multiperiod(*cases.storage_69(720), 1.0, 'iterative_ldf')",
    "Capability area, 542 buses": "lo.run_capability_area(large)",
}
_TIMED = """
import time, warnings
import pp_linopf as lo
from benchmarks import cases
warnings.simplefilter("ignore")
lo.run_multiperiod(*cases.storage_69(72), 1.0)  # This loads the kernels.
large, start = cases.large_flexible(), time.process_time()
objective = {}.objective
print(time.process_time() - start, objective)
"""


def measured(folder: Path, call: str) -> list[float]:
    """The CPU seconds and the objective, in a process that imports the package from that folder."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", _TIMED.format(call)]
    return [float(word) for word in subprocess.check_output(command, cwd=folder, env=environment, text=True).split()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("folder", type=Path)
    folders = parser.parse_args().folder.resolve(), Path(__file__).resolve().parent.parent
    rows = []
    for name, call in CALLS.items():
        (theirs, their_objective), (ours, our_objective) = (measured(folder, call) for folder in folders)
        rows.append((name, theirs, ours, theirs / ours, f"{their_objective:.5g}", f"{our_objective:.5g}"))
    print(table(("Study", "Other, s", "This, s", "Other ÷ this", "Other objective", "This objective"), rows))

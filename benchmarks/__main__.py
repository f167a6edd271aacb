"""`python -m benchmarks [SECTION ...] [--write]`: print the figures; with --write, put them in docs/performance.md."""

import argparse
import logging
import os
import platform
import re
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pandapower as pp

from benchmarks import (
    cases,
    connections,
    controllers,
    demand,
    files,
    flexibility,
    horizon,
    many_steps,
    outages,
    pglib,
    reconfiguration,
    scale,
    snapshot,
    unbalanced,
)

SECTIONS = {
    "opf": snapshot.opf,
    "potpourri": snapshot.potpourri,
    "pglib": pglib.section,
    "closed_loops": snapshot.closed_loops,
    "positions": snapshot.positions,
    "reconfiguration": reconfiguration.section,
    "outages": outages.section,
    "distflow": horizon.distflow,
    "series": many_steps.power_flows,
    "steps": many_steps.independent_steps,
    "coupled": many_steps.coupled_steps,
    "demand": demand.section,
    "controllers": controllers.section,
    "compiling": many_steps.compiling,
    "storage": horizon.storage,
    "long_runs": horizon.long_runs,
    "planning": horizon.planning,
    "flexibility": flexibility.section,
    "random_feeders": unbalanced.random_feeders,
    "three_phase": unbalanced.three_phase,
    "connections": connections.section,
    "files": files.section,
    "workers": scale.workers,
    "time_limits": scale.time_limits,
    "size": scale.size,
}
PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


INTRODUCTION = (
    "# Speed and accuracy\n\n`python -m benchmarks --write` regenerates this page; name sections to run only "
    "those. Each time is the best of several runs, or a single run where that takes seconds. Peers are timed "
    "in the same run, so read the ratios. Errors are against `runpp`. The nets are in `benchmarks/cases.py`.\n\n"
)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pandapower", "piqp", "highspy", "clarabel"))
    return (
        f"Measured on {named[1] if named else platform.machine()}, {os.cpu_count()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}, {'with' if find_spec('numba') else 'without'} numba."
    )


def write(name: str, text: str, whole_page: bool) -> None:
    """A section that is measured on its own names its machine, if that is not the one at the top of the page."""
    head, *parts = re.split(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8") if PAGE.exists() else "")
    if whole_page or not head:
        head = INTRODUCTION + machine()
    elif machine() not in head:
        text += f"\n\n{machine()}"
    texts = dict(zip(parts[::2], parts[1::2], strict=True)) | {name: text}
    body = [f"<!-- {key} -->\n{texts[key].strip()}" for key in SECTIONS if key in texts]
    PAGE.write_text("\n\n".join([head.strip(), *body]) + "\n", encoding="utf-8")


def warm_up() -> None:
    """Let numba compile pandapower's kernels before the peers are timed."""
    net = cases.for_runopp(cases.OPF_SET["CIGRE MV"]())
    cases.runpp(net)
    cases.runopp(net)
    cases.runpp(cases.get("case33bw"))
    pp.runpp_3ph(cases.get("ieee37"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--pglib", type=Path, metavar="FOLDER", help="the cases for the section pglib")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}")
    if "pglib" in options.sections and options.pglib is None:
        parser.error("the section pglib needs --pglib FOLDER")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    warm_up()
    for name in options.sections or [name for name in SECTIONS if name != "pglib" or options.pglib]:
        text = pglib.section(options.pglib) if name == "pglib" else SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        if options.write:
            write(name, text, whole_page=not options.sections)


if __name__ == "__main__":
    main()

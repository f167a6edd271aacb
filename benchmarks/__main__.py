"""`python -m benchmarks [SECTION ...] [--write]`: print the figures; with --write, put them in the manual."""

import argparse
import logging
import os
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import pandapower as pp

import pp_linopf as lo
from benchmarks import (
    cases,
    comparison,
    connections,
    controllers,
    demand,
    files,
    flexibility,
    horizon,
    many_steps,
    models,
    off_load,
    outages,
    pglib,
    queues,
    reconfiguration,
    reinforcement,
    rollouts,
    scale,
    snapshot,
    typical_days,
    unbalanced,
    utility,
)
from benchmarks.harness import METHOD

SECTIONS = {
    "opf": snapshot.opf,
    "potpourri": snapshot.potpourri,
    "pglib": pglib.section,
    "closed_loops": snapshot.closed_loops,
    "positions": snapshot.positions,
    "off_load": off_load.section,
    "reconfiguration": reconfiguration.section,
    "outages": outages.section,
    "reinforcement": reinforcement.section,
    "distflow": horizon.distflow,
    "models": models.section,
    "comparison": comparison.section,
    "series": many_steps.power_flows,
    "peers": utility.peers_section,
    "utility": utility.section,
    "steps": many_steps.independent_steps,
    "coupled": many_steps.coupled_steps,
    "demand": demand.section,
    "controllers": controllers.section,
    "compiling": many_steps.compiling,
    "storage": horizon.storage,
    "long_runs": horizon.long_runs,
    "planning": horizon.planning,
    "typical_days": typical_days.section,
    "flexibility": flexibility.section,
    "random_feeders": unbalanced.random_feeders,
    "three_phase": unbalanced.three_phase,
    "connections": connections.section,
    "queues": queues.section,
    "rollouts": rollouts.section,
    "files": files.section,
    "workers": scale.workers,
    "time_limits": scale.time_limits,
    "size": scale.size,
}
PAGE = Path(__file__).parent.parent / "docs" / "background" / "performance.md"


INTRODUCTION = (
    "# Speed and accuracy\n\nHow fast is each study, and how near to `runpp` is its answer? Each study is timed beside "
    "a peer, which is what you would use without it. Seconds depend on the machine, so read the ratios: a column "
    "with ÷ in its heading divides the first time by the second, and *ours* is the time of pp_linopf. Errors are "
    f"against `runpp`.\n\n{METHOD} Linear algebra runs on one thread. The speed of a virtual machine can drift by a "
    "factor of two even when it is idle. So each peer is timed right beside its study, and the time of `runpp` is "
    "given wherever a table divides by it.\n\n`python scripts/dev.py bench --write` "
    "regenerates this page; name sections to run only those. The nets are built in `benchmarks/cases.py`. Names "
    "such as `1-MV-rural--2-sw` are SimBench grids.\n\n"
)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pandapower", "numba", "piqp", "highspy", "clarabel"))
    return (
        f"Measured on {named[1] if named else platform.machine()}, {os.cpu_count()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}."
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
    """Let numba compile pandapower's kernels and ours before anything is timed."""
    net = cases.for_runopp(cases.OPF_SET["CIGRE MV"]())
    cases.runpp(net)
    cases.runopp(net)
    cases.runpp(cases.get("case33bw"))
    pp.runpp_3ph(cases.get("ieee37"))
    lo.run_pf_series(*cases.storage_69(72), 1.0, progress=False)
    lo.run_pf_series(*cases.storage_69(72), 1.0, progress=False, model="lindistflow")
    lo.run_multiperiod(*cases.storage_69(72), 1.0, progress=False)
    lo.run_restoration(cases.limited("case33bw"), {"line": [2]})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--pglib", type=Path, metavar="FOLDER", help="the cases for the section pglib")
    parser.add_argument("--reinforcement", type=Path, metavar="FOLDER", help="the cases for the section reinforcement")
    options = parser.parse_args()
    folders = {"pglib": options.pglib, "reinforcement": options.reinforcement}
    lacking = [name for name, folder in folders.items() if folder is None]
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}")
    for name in set(lacking) & set(options.sections):
        parser.error(f"the section {name} needs --{name} FOLDER")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    warm_up()
    for name in options.sections or [name for name in SECTIONS if name not in lacking]:
        text = SECTIONS[name](folders[name]) if name in folders else SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        if options.write:
            write(name, text, whole_page=not options.sections)


if __name__ == "__main__":
    main()

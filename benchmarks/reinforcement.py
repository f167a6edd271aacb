"""Least-cost plans beside the usual rule.

The published problems come from a folder that the user provides. Its `planning_cases.py` has the functions
`conductors`, `weak_feeder` and `ding0`, each of which returns a net, a catalogue and keywords.
"""

import runpy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import cpu_seconds, median_of, table

_FEEDERS = {"case33bw": 1.0, "case69": 1.0, "case141": 1.2, "case533mt": 2.0}
"""Each with the factor on its load."""


def _planned(net: cases.Net, catalogue: Any, options: dict[str, Any]) -> tuple[float, float, float]:
    """The plan's objective, the rule's divided by it, and the plan's seconds."""
    run, results = partial(lo.run_reinforcement, net, catalogue, progress=False, **options), []
    taken = median_of(partial(cpu_seconds, lambda: results.append(run())))
    assert lo.verify(net, results[0], sample=5).ok
    return float(results[0].objective), run(method="rules").objective / results[0].objective, taken


def _published(folder: Path) -> Iterator[tuple[Any, ...]]:
    make = runpy.run_path(str(folder / "planning_cases.py"))
    problems = [(f"Conductors of {buses} buses", make["conductors"](buses)) for buses in (8, 27)]
    problems += [(name, make["weak_feeder"](cases.get(name), load, 0.95)) for name, load in _FEEDERS.items()]
    problems += [(f"ding0 grid {number}", make["ding0"](number)) for number in (2, 3)]
    for name, (net, catalogue, options) in problems:
        yield name, len(net.bus), *_planned(net, catalogue, options)


def _beside_a_check() -> Iterator[tuple[Any, ...]]:
    net, year = cases.more_generation(366)
    curtailable, over_time = cases.more_generation(366)[0], {"profiles": year, "step_h": 0.25}
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.5 * net.sgen["p_mw"], "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    curtailable.sgen = curtailable.sgen.assign(controllable=True, **limits)
    studies: list[tuple[str, cases.Net, dict[str, Any], Callable[..., Any]]] = [
        ("The year", net, over_time, lo.run_pf_series),
        ("With `max_curtailment=0.03`", curtailable, over_time | {"max_curtailment": 0.03}, lo.run_curtailment),
        (
            "With curtailment at 60 EUR/MWh",
            curtailable,
            over_time | {"curtailment_eur_per_mwh": 60},
            lo.run_curtailment,
        ),
        ("Oberrhein with `n_minus_1`", cases.limited("mv_oberrhein"), {"n_minus_1": True}, lo.run_contingencies),
    ]
    for name, own, options, check in studies:
        steps = over_time if "profiles" in options else {}
        checking = median_of(partial(cpu_seconds, partial(check, own, progress=False, on_failure="skip", **steps)))
        objective, of_the_rule, taken = _planned(own, lo.example_catalogue(own), options)
        yield name, objective, of_the_rule, taken, f"`{check.__name__}`", taken / checking


def section(folder: Path) -> str:
    header = ("Objective", "Rule ÷ ours", "Seconds")
    return (
        '## Reinforcement\n\n`run_reinforcement` beside its `method="rules"`, in CPU time on one thread. Each plan '
        "is checked with `runpp` at its five tightest steps. The "
        "conductor problems are the balanced cases of Montoya's *MINLP-for-3phase-grids*, "
        "whose published optima are 455,970.34 and 550,671.68 USD. The four feeders must reach 0.95 pu with three "
        "cable types. The ding0 grids are eDisGo's test networks, each an MV grid with its LV grids, at its prices. "
        "In a run apart from this one, eDisGo 0.3.0 spent 718,560 and 498,371 EUR on them, in 39 and 26 s. "
        "These problems are not part of this project: add `--reinforcement FOLDER` to the command."
        f"\n\n{table(('Problem', 'Buses', *header), _published(folder))}\n\n"
        "With all of `example_catalogue`, beside the study that only checks the same grid. The year is that of "
        "`1-MV-rural--2-sw` in quarter hours, with its generation raised by half."
        f"\n\n{table(('Problem', *header, 'Check', 'Ours ÷ check'), _beside_a_check())}"
    )

"""Cars and heat pumps against as many batteries, and a three-phase day against `runpp_3ph`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandapower as pp

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import cpu_seconds, peak_mb, table

FIGURE = Path(__file__).parent.parent / "docs" / "images" / "charging.png"


def _schedule(study: Callable[..., Any], case: tuple, **options: Any) -> partial:
    net, profiles, stays = case
    return partial(study, net, profiles, 0.25, charging=stays, progress=False, **options)


def draw_day() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    ax = figure.subplots()
    for study, label in (
        (lo.run_pf_series, "Cars charge on arrival"),
        (lo.run_multiperiod, "Scheduled for least cost"),
    ):
        loading = _schedule(study, cases.village(heat_pumps=0))().res_trafo.loading_percent[0]
        ax.stairs(loading, [12 + step / 4 for step in range(97)], baseline=None, label=label, linewidth=1.5)
    ax.axhline(100.0, color="tab:red", linestyle="--", linewidth=1.0, label="Limit")
    ax.set_xticks(range(12, 37, 4), [f"{hour % 24}:00" for hour in range(12, 37, 4)])
    ax.set(xlabel="Time of day", ylabel="Transformer loading (%)", ylim=(0, None))
    ax.legend(frameon=False)
    figure.savefig(FIGURE, dpi=100)


def section() -> str:
    draw_day()
    week, batteries = (
        cpu_seconds(_schedule(lo.run_multiperiod, cases.village(7, batteries=own)), 1) for own in (False, True)
    )
    call = "lo.run_multiperiod(net, profiles, 0.25, charging=stays)"
    memory = peak_mb("net, profiles, stays = cases.village(7)", call)[0]
    rows = [
        (
            "A week of `1-LV-rural2--0-sw` with 99 cars and 30 heat pumps",
            week,
            "The week with 129 batteries",
            week / batteries,
        )
    ]
    flows = 96 * cpu_seconds(partial(pp.runpp_3ph, cases.european_with_pv()), 5)
    for label, objective, free_tap in (
        ("least cost", "cost", False),
        ("least curtailment", "curtailment", False),
        ("least cost, tap free", "cost", True),
    ):
        case = cases.european_day()
        if free_tap:
            lo.make_controllable(case[0], "trafo")
        own = cpu_seconds(_schedule(lo.run_multiperiod_3ph, case, objective=objective), 1, warm=False)
        rows.append((f"A day of the European LV feeder, {label}", own, "96 calls of `runpp_3ph`", own / flows))
    return (
        "## Flexible demand\n\nQuarter hours, in CPU seconds. The European feeder has 21 PV units and 55 cars, each "
        f"on one phase, and a limit of 1 % on unbalance. The process that solves the week takes {memory:,.0f} MB.\n\n"
        + table(("Study", "Seconds", "Peer", "Its time / the peer's"), rows)
    )

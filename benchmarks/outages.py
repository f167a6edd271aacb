"""N-1 with restoration, against one `runpp` a case; and one topology for a year."""

from functools import partial
from pathlib import Path

import pandapower as pp

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import cpu_seconds, table

FIGURE = Path(__file__).parent.parent / "docs" / "images" / "lost_load.png"
NETS = ("mv_oberrhein", "1-MV-rural--0-sw", "1-MV-urban--0-sw", "1-MV-comm--0-sw")


def _draw(net: cases.Net, result: lo.ContingencyResult) -> None:
    import matplotlib

    matplotlib.use("Agg")
    lo.plotting.plot_lost_load(net, result).figure.savefig(FIGURE, dpi=90)


def _year() -> str:
    net, year = cases.limited(NETS[1]), cases.simbench_profiles(NETS[1], 366)
    net.switch["controllable"] = net.switch["et"] == "l"
    flows = partial(lo.run_pf_series, net, year, 0.25, progress=False)
    chosen = lo.run_reconfiguration(net, profiles=year, step_h=0.25)
    return (
        f"Choosing the open points of `{NETS[1]}` for a year of quarter hours takes {chosen.seconds:.1f} s, or "
        f"{chosen.seconds / cpu_seconds(flows):.0f} times `run_pf_series`. "
        f"The losses fall from {flows().losses_mwh:,.0f} to {chosen.objective:,.0f} MWh."
    )


def section() -> str:
    rows = []
    for name in NETS:
        net = cases.get(name)
        lo.add_limits(net)
        lo.run_restoration(net, {"line": net.line.index[:1]})  # Loads the kernel.
        flow, result = cpu_seconds(partial(pp.runpp, net), 9), lo.run_contingencies(net, progress=False)
        found = result.cases
        rows.append(
            (
                name,
                len(found),
                found["secure"].sum(),
                (found["gap"] > 0).sum(),
                result.seconds,
                result.seconds / len(found) / flow,
            )
        )
        if name == NETS[0]:
            _draw(net, result)
    header = ("Net", "Cases", "Secure", "With a `gap`", "Seconds", "Time for a case / that of `runpp`")
    return (
        "## Outages\n\n`run_contingencies` on all lines and transformers, on one worker, "
        f"with the net's own limits or else 0.9 to 1.1 pu and 100 %.\n\n{table(header, rows)}\n\n{_year()}"
    )

"""N-1 with restoration, against one `runpp` a case; and one topology for a year."""

from functools import partial

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import seconds, table, timed

NETS = ("mv_oberrhein", "1-MV-rural--0-sw", "1-MV-urban--0-sw", "1-MV-comm--0-sw")


def _year() -> str:
    net, year = cases.limited(NETS[1]), cases.simbench_profiles(NETS[1], 366)
    net.switch["controllable"] = net.switch["et"] == "l"
    flows = partial(lo.run_pf_series, net, year, 0.25, progress=False)
    taken, chosen = timed(partial(lo.run_reconfiguration, net, profiles=year, step_h=0.25))
    return (
        f"Choosing the open points of `{NETS[1]}` for a year of quarter hours takes {taken:.1f} s, or "
        f"{taken / seconds(flows):.0f} times as long as `run_pf_series`. "
        f"The losses fall from {flows().losses_mwh:,.0f} to {chosen.objective:,.0f} MWh."
    )


def _outages_over_a_year() -> str:
    rows = []
    for name in (NETS[1], "1-MV-rural--2-sw", NETS[2]):
        net, year = cases.get(name), cases.simbench_profiles(name, 366, 0)
        lo.add_limits(net)
        for restore in (True, False):
            study = partial(lo.run_contingencies, net, {"line": net.line.index[::8]}, restore, progress=False)
            (moment, _), (taken, result) = timed(study), timed(partial(study, profiles=year))
            counts = len(result.cases), result.cases["secure"].sum()
            rows.append((name, str(restore), *counts, moment, taken, taken / moment))
    header = ("Net", "`restore`", "Cases", "Secure all year", "One moment, s", "The year, s", "Year ÷ moment")
    return f"Every eighth line for a year of quarter hours, beside the net's own moment:\n\n{table(header, rows)}"


def section() -> str:
    rows = []
    for name in NETS:
        net = cases.get(name)
        lo.add_limits(net)
        flow = seconds(partial(cases.runpp, net))
        taken, result = timed(partial(lo.run_contingencies, net, progress=False))
        found = result.cases
        counts = len(found), found["secure"].sum(), (found["gap"] > 0).sum()
        rows.append((name, *counts, taken, 1e3 * flow, taken / len(found) / flow))
    header = ("Net", "Cases", "Secure", "With a `gap`", "Seconds", "`runpp`, ms", "Ours for one case ÷ `runpp`")
    return (
        "## Outages\n\n`run_contingencies` on all lines and transformers, on one worker, "
        f"with the net's own limits or else 0.9 to 1.1 pu and 100 %.\n\n{table(header, rows)}\n\n"
        f"{_outages_over_a_year()}\n\n{_year()}"
    )

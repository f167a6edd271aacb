"""One operating point: `run_opf` against `runopp`, and whole positions against continuous ones."""

from functools import partial

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import geometric_mean, peak_mb, seconds, table


def opf() -> str:
    rows, ratios = [], []
    for name, make in cases.OPF_SET.items():
        net = make()
        peer = cases.for_runopp(net)
        slow = seconds(partial(cases.runopp, peer))
        cost = peer.res_cost
        flow = seconds(partial(cases.runpp, peer), 5)
        linear, exact = (seconds(partial(lo.run_opf, net, model), 9) for model in ("lindistflow", "successive"))
        ratios.append((slow / exact, slow / linear, exact / flow))
        rows.append(
            (
                name,
                len(net.bus),
                f"{net.res_cost:.3f}",
                f"{cost:.3f}",
                lo.verify(net).max_vm_error_pu,
                exact * 1e3,
                *ratios[-1],
            )
        )
    rows.append(("**Geometric mean**", "", "", "", "", "", *map(geometric_mean, zip(*ratios, strict=True))))
    header = ("Net", "Buses", "Cost", "`runopp` cost", "V error, pu", "ms", "Times faster than `runopp`",
              "The same for `lindistflow`", "In `runpp` times")  # fmt: skip
    large = cases.market(cases.LARGE)
    time, flow = seconds(partial(lo.run_opf, large)), seconds(partial(cases.runpp, cases.get(cases.LARGE)))
    memory, _ = peak_mb("net = cases.market(cases.LARGE)", "lo.run_opf(net)")
    return (
        "## Optimal power flow\n\n`run_opf` end to end, on the nets as they come. `runopp` gets "
        "`ext_grid.controllable = False` and no voltage angles, without which it fails on five of them. On the HV "
        f"net its lower cost breaks a voltage limit under `runpp`.\n\n{table(header, rows)}\n\n"
        f"`{cases.LARGE}` ({len(large.bus):,} buses) takes {time:.2f} s, or {time / flow:.1f} `runpp` times, "
        f"in a process of {memory:.0f} MB."
    )


def positions() -> str:
    net = cases.add_substation(cases.get("case33bw"), (14, 30))
    whole = seconds(partial(lo.run_opf, net), 9)
    chosen = f"{net.res_cost * 1e3:.3f} kW at tap {net.res_trafo.tap_pos[0]:g} and steps {net.res_shunt.step.tolist()}"
    continuous = seconds(partial(lo.run_opf, net, taps="continuous"), 9)
    net.shunt["controllable"] = False
    plain = seconds(partial(lo.run_opf, net, taps="continuous"), 9)
    return (
        "## Whole positions\n\nThe 33-bus feeder behind a tap changer, with two banks: 1,029 combinations. Least "
        f"losses are {chosen}. That takes {whole / continuous:.1f} times as long as with a continuous tap, and "
        f"{whole / plain:.1f} times as long as with a continuous tap and fixed banks."
    )

"""`python -m pp_linopf [NET] [--model M] [-o OUT]`: optimise a saved net and check the result with `runpp`."""

import argparse
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pp_linopf import Infeasible, InvalidInput, LinopfWarning, SolverFailed, run_opf, verify
from pp_linopf.checking.replay import replay
from pp_linopf.checking.twin import drop_rows, private_copy
from pp_linopf.errors import collecting_warnings
from pp_linopf.models.registry import MODELS
from pp_linopf.net_files import read_net_file, write_net_file, writer_for
from pp_linopf.reading.network import read_net

_UNITS = ("ext_grid", "gen", "sgen", "load", "storage")


def example() -> Any:
    """pandapower's Oberrhein grid at peak generation, with curtailable PV and both tap changers free."""
    from pandapower.networks import mv_oberrhein

    net = mv_oberrhein("generation")
    available = net.sgen["p_mw"] * net.sgen["scaling"]
    net.sgen["controllable"] = net.trafo["controllable"] = True
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = 0.0, available
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -available / 3, available / 3
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", cp1_eur_per_mw=50.0)
    return net


def figures(net: pandapowerNet) -> dict[str, float]:
    branches = [net[f"res_{name}"] for name in ("line", "trafo", "trafo3w") if len(net[name])]
    return {
        "lowest voltage, pu": net.res_bus["vm_pu"].min(),
        "highest voltage, pu": net.res_bus["vm_pu"].max(),
        "highest loading, %": max((table["loading_percent"].max() for table in branches), default=0.0),
        "losses, MW": sum(table["pl_mw"].sum() for table in branches),
        **{f"{name} {unit}": net[f"res_{name}"][column].sum() for name in _UNITS if len(net[name])
           for column, unit in (("p_mw", "MW"), ("q_mvar", "Mvar"))},
    }  # fmt: skip


def report(net: pandapowerNet, model: str) -> bool:
    result = run_opf(net, model)
    given = private_copy(net)
    drop_rows(given, read_net(given, optimise=False, quiet=True).tables.excused_rows())
    with collecting_warnings():  # The net as given is only shown for comparison.
        solved = replay(given, result._record.tables_at(0))
    before = {} if solved is None else figures(solved)
    print(f"{net.name or 'net'}: {len(net.bus)} buses, solved by {result.model} in {result.seconds * 1e3:.0f} ms")
    print(f"objective: {result.objective:.6g}\n\n{'':24}{'as given':>12}{'optimised':>12}")
    for name, value in figures(net).items():
        print(f"{name:24}{before.get(name, float('nan')):12.4f}{value:12.4f}")
    for name, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
        for label, chosen in net[f"res_{name}"].get(column, {}).items():
            if chosen == chosen and chosen != (position := net[name].at[label, column]):
                print(f"{f'{name} {label} {column}':24}{position:12g}{chosen:12g}")
    check = verify(net)
    verdict = "every limit holds" if check.ok else "limits are broken"
    print(f"\nUnder runpp: {verdict}; voltages agree within {check.max_vm_error_pu:.1e} pu")
    if not check.ok:
        print(check.violations.to_string(index=False))
    return check.ok


def check_output(out: Path, partly_read: Path | None) -> None:
    writer_for(out)
    if partly_read is not None and out.exists() and out.samefile(partly_read):
        raise InvalidInput(f"writing over {out} would lose the objects that were skipped: choose another name")


def main(arguments: list[str] | None = None) -> int:
    """Exit with 0 if the result holds under `runpp`, 1 if it does not or there is none, and 2 for bad input."""
    parser = argparse.ArgumentParser(prog="python -m pp_linopf", description="Optimise a net and check it with runpp.")
    parser.add_argument("net", nargs="?", type=Path, metavar="NET", help="a .json or .xlsx net; default: an example")
    parser.add_argument("--model", default="successive", choices=list(MODELS))
    parser.add_argument("-o", "--out", type=Path, help="write the net with its results: .json, .xlsx, .p or .sqlite")
    options = parser.parse_args(arguments)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", LinopfWarning)
        try:
            net, skipped = (example(), []) if options.net is None else read_net_file(options.net)
            if options.out is not None:
                check_output(options.out, options.net if skipped else None)
            status = 0 if report(net, options.model) else 1
            if options.out is not None:
                write_net_file(net, options.out)
        except (Infeasible, SolverFailed, InvalidInput, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1 if isinstance(error, Infeasible | SolverFailed) else 2
        except (KeyError, AttributeError, TypeError, ValueError, UserWarning) as error:
            print(f"error: the net cannot be processed ({type(error).__name__}: {error})", file=sys.stderr)
            status = 2
    for message in dict.fromkeys(str(warning.message) for warning in caught if warning.category is LinopfWarning):
        print(f"warning: {message}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())

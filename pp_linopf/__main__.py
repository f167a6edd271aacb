"""`pp-linopf [NET] [--profiles P] [-o OUT]`: optimise a saved net, and check the result with `runpp`."""

import argparse
import inspect
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pp_linopf import (
    Infeasible,
    InvalidInput,
    LinopfWarning,
    Result,
    SolverFailed,
    read_profiles,
    run_multiperiod,
    run_opf,
    verify,
)
from pp_linopf.checking.replay import replay
from pp_linopf.checking.twin import drop_rows, private_copy
from pp_linopf.errors import collecting_warnings
from pp_linopf.io.net_files import read_net_file, write_net_file, writer_for
from pp_linopf.io.profile_files.joining import side_by_side
from pp_linopf.models.registry import MODELS
from pp_linopf.reading.network import read_net
from pp_linopf.results.exports import check_workbook_path
from pp_linopf.writing import check_writable, reason_of

_UNITS = ("ext_grid", "gen", "sgen", "load", "storage")

_ADDED_COLUMNS = ("lam_p", "lam_q", "tap_pos", "step", "soc_percent", "r_ohm_per_km")

_SAMPLE = 96
"""By default `runpp` checks this many steps, which covers a day of quarter hours in full."""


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


def report_moment(net: pandapowerNet, options: argparse.Namespace) -> Result:
    result = run_opf(net, options.model, run_control=options.run_control)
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
    return result


def report_horizon(net: pandapowerNet, options: argparse.Namespace) -> Result:
    parts: dict[tuple[str, str], dict[str, Any]] = {}
    for path in options.profiles:
        found = read_profiles(path, net, options.table, options.column, unit=options.unit, tz=options.tz)
        for key, frame in found.items():
            parts.setdefault(key, {})[str(path)] = frame
    profiles = {key: side_by_side(key, frames) for key, frames in parts.items()}
    result = run_multiperiod(net, profiles, options.step_h, options.model, run_control=options.run_control)
    print(f"{net.name or 'net'}: {len(net.bus)} buses, solved by {result.model} in {result.seconds:.1f} s")
    return result


def report_summary(net: pandapowerNet, result: Result, sample: int | None) -> bool:
    print()
    for name, value in result.summary().items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        print(f"{name:24}{''.join(filter(str.isprintable, text))}")  # A name must not steer the terminal.
    check = verify(net, result, sample=sample)
    verdict = "every limit holds" if check.ok else "limits are broken"
    part = "" if check.points == 1 else f", at {check.checked} of {check.points} steps"
    print(f"\nUnder runpp{part}: {verdict}; voltages agree within {check.max_vm_error_pu:.1e} pu")
    if not check.ok:
        print(check.violations.to_string(index=False))
    return check.ok


def check_keys(net: pandapowerNet, keys: list[str]) -> None:
    """Refuse a `--keys` entry that the result will lack, as far as that is known before the study."""
    for table, _, column in (key.partition(".") for key in keys):
        known = [*getattr(net.get(f"_empty_{table}", net.get(table)), "columns", ()), *_ADDED_COLUMNS]
        if not (table.startswith("res_") and len(net.get(table.removeprefix("res_"), ())) and column in ("", *known)):
            raise InvalidInput(f"--keys: the result will have no {table}{'.' * bool(column)}{column}")


def writer(options: argparse.Namespace, partly_read: bool) -> Callable[[pandapowerNet, Result], None]:
    """The function that writes `--out`, chosen before the study to fail early. A net's tables hold only one step."""
    if options.out is None:
        return lambda net, result: None
    out, over_time = Path(options.out), bool(options.profiles)
    suffix = out.suffix.lower()
    if out.exists() and any(out.samefile(path) for path in options.profiles or () if path.exists()):
        raise InvalidInput(f"writing to {out} would overwrite the profiles: choose another name")
    if suffix == ".csv" or options.out.endswith(("/", os.sep)) or (not suffix and (over_time or out.is_dir())):
        check_writable(out, folder=True)
        return lambda net, result: result.to_csv(out, options.keys)
    is_input = options.net is not None and out.exists() and out.samefile(options.net)
    if is_input and (partly_read or over_time or suffix == ".zip"):
        raise InvalidInput(
            f"writing over {out} would lose the {'objects that were skipped' if partly_read else 'net'}: choose "
            "another name"
        )
    check_writable(out)
    if over_time and suffix == ".xlsx":
        check_workbook_path(out)
        return lambda net, result: result.to_excel(out, options.keys)
    if options.keys:
        raise InvalidInput("--keys picks the columns of a CSV folder, or with --profiles of a workbook")
    if suffix == ".zip":
        return lambda net, result: result.save(out)
    if over_time:
        raise InvalidInput(f"cannot write a result over time as {suffix}: name the output .xlsx, .zip or .csv")
    writer_for(out)
    return lambda net, result: write_net_file(net, out)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="pp-linopf", description="Optimise a net and check it with runpp.")
    add = parser.add_argument
    add("net", nargs="?", type=Path, metavar="NET", help="a .json or .xlsx net; default: an example")
    add("--model", default="successive", choices=list(MODELS))
    add("--run-control", action="store_true", default=None, help="follow the net's controllers")
    add("-o", "--out", help=".zip saves the result, and .csv is a folder of its tables. .xlsx is a workbook: of the "
        "result with --profiles, and else of the net with its results, as are .json, .p and .sqlite")  # fmt: skip
    add("--keys", nargs="+", metavar="KEY", help="the columns or tables to write, such as res_bus.vm_pu")
    add = parser.add_argument_group("over time").add_argument
    add("--profiles", type=Path, action="append", metavar="P", help="a CSV file, workbook or folder; may be repeated")
    add("--table", help="what a file holds that is not named like load.p_mw, such as load")
    add("--column", help="and its column, such as p_mw")
    add("--unit", help="such as kW, if the files do not state it")
    add("--tz", help="the time zone, such as Europe/Berlin; an offset as --tz=-05:00")
    add("--step-h", type=float, help="hours in a step, if the files have no times")
    add("--sample", type=int, help=f"how many of the most stressed steps runpp checks; default: {_SAMPLE}")
    options = parser.parse_args(arguments)
    for name in ("table", "column", "unit", "tz", "step_h", "sample"):
        if getattr(options, name) is not None and not options.profiles:
            parser.error(f"--{name.replace('_', '-')} needs --profiles")
    if options.sample is not None and options.sample < 1:
        parser.error("--sample must be 1 or more")
    return options


def note_python_keywords(messages: list[str], options: argparse.Namespace) -> None:
    """Messages of `read_profiles` recommend its keywords. Say which of those the command line has no option for."""
    parameters = inspect.signature(read_profiles).parameters.values()
    lacking = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY and each.name not in options]
    advised = [f"{name}=" for name in lacking if any(re.search(rf"\b{name}=", message) for message in messages)]
    if advised and options.profiles:
        print(
            f"note: the command line has no option for {', '.join(advised)}. Such keywords are those of "
            "pp_linopf.read_profiles in Python: read the file there, or correct the file itself",
            file=sys.stderr,
        )


def main(arguments: list[str] | None = None) -> int:
    """Exit with 0 if the result holds under `runpp`, 1 if it does not or there is none, and 2 for bad input."""
    options = parse(arguments)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # The console may lack the letters of a name.
    failure = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", LinopfWarning)
        try:
            net, skipped = (example(), []) if options.net is None else read_net_file(options.net)
            check_keys(net, options.keys or [])
            write = writer(options, partly_read=bool(skipped))
            result = (report_horizon if options.profiles else report_moment)(net, options)
            status = 0 if report_summary(net, result, options.sample or _SAMPLE) else 1
            write(net, result)
        except (Infeasible, SolverFailed, InvalidInput, OSError) as error:
            failure = str(error)
            print(f"error: {failure}", file=sys.stderr)
            status = 1 if isinstance(error, Infeasible | SolverFailed) else 2
        except MemoryError as error:
            print(f"error: {reason_of(error)}", file=sys.stderr)
            status = 1
        except (KeyError, AttributeError, TypeError, ValueError, UserWarning) as error:
            print(f"error: the net cannot be processed ({type(error).__name__}: {error})", file=sys.stderr)
            status = 2
    messages = dict.fromkeys(str(warning.message) for warning in caught if warning.category is LinopfWarning)
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)
    note_python_keywords([failure, *messages], options)
    return status


if __name__ == "__main__":
    sys.exit(main())

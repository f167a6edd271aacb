"""The keywords that snapshot studies accept from pandapower: those of its loops, of `runpp` and of `runopp`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import flag
from pp_linopf.engine.keywords import SolverKeywords
from pp_linopf.errors import listed, warn
from pp_linopf.reading.settings import HONOURED_OPTIONS, IGNORED_OPTIONS, has_high_voltage_lines, with_options

_LOOP_MARKS = ("run", "recycle", "only_v_results")
"""`run_timeseries` and `run_control` add these to every call of their `run` function."""

_LOOP_KEYWORDS = (
    *_LOOP_MARKS, "continue_on_divergence", "check_each_level", "verbose", "progress_function", "output_writer",
    "start_step", "stop_step", "ctrl_variables", "evaluate_net_fct", "raise_errors", "pf_options", "pf_options_nminus1",
)  # fmt: skip
"""These steer `run_timeseries`, `run_control` and `run_contingency`, which pass them on to their power flow as well."""

_WITHOUT_EFFECT = (
    "init", "init_vm_pu", "init_va_degree", "delta", "delta_q", "numba", "suppress_warnings", "check_connectivity",
    "algorithm", "max_iteration", "tolerance_mva", "use_umfpack", "permc_spec", "lightsim2grid", "v_debug",
)  # fmt: skip
"""These only steer pandapower's own solvers."""

_PYPOWER_PREFIXES = ("PDIPM_", "SCPDIPM_", "OPF_", "PF_", "OUT_", "RETURN_RAW_DER")


@dataclass(frozen=True)
class PandapowerKeywords:
    """`options` overrule the net's power flow options for one call. `shared` are this package's own keywords."""

    options: dict[str, Any]
    shared: dict[str, Any]
    optimises: bool

    @staticmethod
    def read(function: str, net: pandapowerNet, keywords: Mapping[str, Any], optimises: bool) -> "PandapowerKeywords":
        options, shared, idle = {}, {}, []
        for name, value in keywords.items():
            if name in (*HONOURED_OPTIONS, *IGNORED_OPTIONS, "run_control"):
                options[name] = value.item() if isinstance(value, np.generic) else value
            elif optimises and name in SolverKeywords.__annotations__:
                shared[name] = value
            elif name in _WITHOUT_EFFECT or name.startswith(_PYPOWER_PREFIXES):
                idle.append(name)
            elif name not in _LOOP_KEYWORDS:
                raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
        if options.get("run_control", True) is None:
            del options["run_control"]
        if idle:
            warn(
                f"{function}: {listed(idle, 30)}: without effect, since pandapower's own solvers are not used. "
                "Leave them out to silence this"
            )
        if isinstance(angles := options.get("calculate_voltage_angles"), str) and angles == "auto":
            options["calculate_voltage_angles"] = has_high_voltage_lines(net)
        if any(name in keywords for name in _LOOP_MARKS):
            options["run_control"] = False  # The loop itself drives the controllers.
        return PandapowerKeywords(options, shared, optimises)

    def applied_to(self, net: pandapowerNet) -> Any:
        flag("run_control", self.options.get("run_control"))
        return with_options(net, self.options)

    @property
    def for_verify(self) -> dict[str, Any] | None:
        """The options that a check of the result must use too."""
        return {name: value for name, value in self.options.items() if name in HONOURED_OPTIONS} or None

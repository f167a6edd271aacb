"""Optimal power flow and planning studies for pandapower nets.

Call a study, such as `run_opf(net)`, as you would call `runpp(net)`. `verify` checks its result with `runpp`, and
`apply_setpoints` writes the result into the net. `add_limits` and `make_controllable` prepare a net that was built
for power flows, and `read_profiles` reads time series from files. Each name has its own help.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pp_linopf import networks, plotting
    from pp_linopf.checking.verify import verify
    from pp_linopf.errors import Infeasible, InvalidInput, LinopfWarning, SolverFailed
    from pp_linopf.io.profile_files.collecting import read_profiles
    from pp_linopf.models.conic import SOCP, QuadraticDistFlow
    from pp_linopf.models.lindistflow import LinDistFlow
    from pp_linopf.models.modified_distflow import ModifiedDistFlow
    from pp_linopf.models.nonconvex import ExactBranchFlow, Rectangular
    from pp_linopf.models.piecewise import IterativeLDF, PiecewiseLDF
    from pp_linopf.models.quadratic import Analytical, Quadratic
    from pp_linopf.models.successive import Successive
    from pp_linopf.preparing.catalogue import example_catalogue
    from pp_linopf.preparing.elements import add_limits, make_controllable
    from pp_linopf.preparing.profiles import keep_cos_phi
    from pp_linopf.preparing.shapes import profiles_from_shapes
    from pp_linopf.preparing.zero_sequence import add_zero_sequence
    from pp_linopf.reading.sites import Candidates
    from pp_linopf.reading.timeseries.const_controls import profiles_from_controllers
    from pp_linopf.results.plans import apply_plan
    from pp_linopf.results.result import Result
    from pp_linopf.results.setpoints import apply_setpoints
    from pp_linopf.studies.capability.run import (
        CapabilityAreas,
        CapabilityResult,
        run_capability_area,
        run_capability_areas,
    )
    from pp_linopf.studies.comparison.run import compare_models
    from pp_linopf.studies.curtailment.run import CurtailmentResult, run_curtailment
    from pp_linopf.studies.envelopes.run import EnvelopeResult, run_operating_envelopes
    from pp_linopf.studies.hosting.run import HostingResult, run_hosting_capacity
    from pp_linopf.studies.multiperiod.run import MultiperiodResult, run_multiperiod
    from pp_linopf.studies.opf.run import build_model, run_opf, run_pf
    from pp_linopf.studies.outages.run import ContingencyResult, RestorationResult, run_contingencies, run_restoration
    from pp_linopf.studies.pf_series.critical import critical_steps
    from pp_linopf.studies.pf_series.run import SeriesResult, run_pf_series
    from pp_linopf.studies.queue.run import ConnectionsResult, run_connections
    from pp_linopf.studies.reconfiguration.run import ReconfigurationResult, run_reconfiguration
    from pp_linopf.studies.reinforcement.run import ReinforcementResult, run_reinforcement
    from pp_linopf.studies.rollout.result import RolloutResult
    from pp_linopf.studies.rollout.run import run_rollout
    from pp_linopf.studies.saved import load_result
    from pp_linopf.studies.setpoint.run import SetpointResult, run_setpoint
    from pp_linopf.studies.siting.run import SitingResult, run_siting
    from pp_linopf.studies.sizing.run import SizingResult, run_sizing
    from pp_linopf.studies.three_phase.run import run_multiperiod_3ph, run_opf_3ph, run_pf_3ph, run_pf_series_3ph

__version__ = "0.2.0"

__all__ = [
    "SOCP",
    "Analytical",
    "Candidates",
    "CapabilityAreas",
    "CapabilityResult",
    "ConnectionsResult",
    "ContingencyResult",
    "CurtailmentResult",
    "EnvelopeResult",
    "ExactBranchFlow",
    "HostingResult",
    "Infeasible",
    "InvalidInput",
    "IterativeLDF",
    "LinDistFlow",
    "LinopfWarning",
    "ModifiedDistFlow",
    "MultiperiodResult",
    "PiecewiseLDF",
    "Quadratic",
    "QuadraticDistFlow",
    "ReconfigurationResult",
    "Rectangular",
    "ReinforcementResult",
    "RestorationResult",
    "Result",
    "RolloutResult",
    "SeriesResult",
    "SetpointResult",
    "SitingResult",
    "SizingResult",
    "SolverFailed",
    "Successive",
    "add_limits",
    "add_zero_sequence",
    "apply_plan",
    "apply_setpoints",
    "build_model",
    "compare_models",
    "critical_steps",
    "example_catalogue",
    "keep_cos_phi",
    "load_result",
    "make_controllable",
    "networks",
    "plotting",
    "profiles_from_controllers",
    "profiles_from_shapes",
    "read_profiles",
    "run_capability_area",
    "run_capability_areas",
    "run_connections",
    "run_contingencies",
    "run_curtailment",
    "run_hosting_capacity",
    "run_multiperiod",
    "run_multiperiod_3ph",
    "run_operating_envelopes",
    "run_opf",
    "run_opf_3ph",
    "run_pf",
    "run_pf_3ph",
    "run_pf_series",
    "run_pf_series_3ph",
    "run_reconfiguration",
    "run_reinforcement",
    "run_restoration",
    "run_rollout",
    "run_setpoint",
    "run_siting",
    "run_sizing",
    "verify",
]


# Modules load on first use, so that a program pays only for the studies that it runs.
_HOMES = {
    "checking.verify": ("verify",),
    "errors": ("Infeasible", "InvalidInput", "LinopfWarning", "SolverFailed"),
    "models.conic": ("SOCP", "QuadraticDistFlow"),
    "models.lindistflow": ("LinDistFlow",),
    "models.modified_distflow": ("ModifiedDistFlow",),
    "models.nonconvex": ("ExactBranchFlow", "Rectangular"),
    "models.piecewise": ("IterativeLDF", "PiecewiseLDF"),
    "models.quadratic": ("Analytical", "Quadratic"),
    "models.successive": ("Successive",),
    "preparing.catalogue": ("example_catalogue",),
    "preparing.elements": ("add_limits", "make_controllable"),
    "preparing.profiles": ("keep_cos_phi",),
    "preparing.shapes": ("profiles_from_shapes",),
    "reading.timeseries.const_controls": ("profiles_from_controllers",),
    "io.profile_files.collecting": ("read_profiles",),
    "reading.sites": ("Candidates",),
    "results.plans": ("apply_plan",),
    "results.result": ("Result",),
    "results.setpoints": ("apply_setpoints",),
    "studies.capability.run": ("CapabilityAreas", "CapabilityResult", "run_capability_area", "run_capability_areas"),
    "studies.comparison.run": ("compare_models",),
    "studies.curtailment.run": ("CurtailmentResult", "run_curtailment"),
    "studies.envelopes.run": ("EnvelopeResult", "run_operating_envelopes"),
    "studies.hosting.run": ("HostingResult", "run_hosting_capacity"),
    "studies.multiperiod.run": ("MultiperiodResult", "run_multiperiod"),
    "studies.opf.run": ("build_model", "run_opf", "run_pf"),
    "studies.outages.run": ("ContingencyResult", "RestorationResult", "run_contingencies", "run_restoration"),
    "studies.pf_series.critical": ("critical_steps",),
    "studies.pf_series.run": ("SeriesResult", "run_pf_series"),
    "studies.reconfiguration.run": ("ReconfigurationResult", "run_reconfiguration"),
    "studies.queue.run": ("ConnectionsResult", "run_connections"),
    "studies.rollout.run": ("run_rollout",),
    "studies.rollout.result": ("RolloutResult",),
    "preparing.zero_sequence": ("add_zero_sequence",),
    "studies.reinforcement.run": ("ReinforcementResult", "run_reinforcement"),
    "studies.saved": ("load_result",),
    "studies.setpoint.run": ("SetpointResult", "run_setpoint"),
    "studies.siting.run": ("SitingResult", "run_siting"),
    "studies.sizing.run": ("SizingResult", "run_sizing"),
    "studies.three_phase.run": ("run_multiperiod_3ph", "run_opf_3ph", "run_pf_3ph", "run_pf_series_3ph"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    globals()[name] = (
        import_module(f"{__name__}.{name}") if home is None else getattr(import_module(f"{__name__}.{home}"), name)
    )
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Linear and conic optimal power flow for pandapower nets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pp_linopf import networks, plotting
    from pp_linopf.checking.verify import verify
    from pp_linopf.errors import Infeasible, InvalidInput, LinopfWarning, SolverFailed
    from pp_linopf.models.conic import SOCP, QuadraticDistFlow
    from pp_linopf.models.lindistflow import LinDistFlow
    from pp_linopf.models.modified_distflow import ModifiedDistFlow
    from pp_linopf.models.nonconvex import ExactBranchFlow, Rectangular
    from pp_linopf.models.piecewise import IterativeLDF, PiecewiseLDF
    from pp_linopf.models.quadratic import Analytical, Quadratic
    from pp_linopf.models.successive import Successive
    from pp_linopf.preparing import add_limits, make_controllable
    from pp_linopf.reading.const_controls import profiles_from_controllers
    from pp_linopf.reading.sites import Candidates
    from pp_linopf.results.setpoints import apply_setpoints
    from pp_linopf.studies.capability import run_capability_area, run_capability_areas
    from pp_linopf.studies.envelopes import run_operating_envelopes
    from pp_linopf.studies.hosting import run_hosting_capacity
    from pp_linopf.studies.multiperiod import run_multiperiod
    from pp_linopf.studies.opf import build_model, run_opf, run_pf
    from pp_linopf.studies.pf_series import run_pf_series
    from pp_linopf.studies.reconfiguration import run_reconfiguration
    from pp_linopf.studies.setpoint import run_setpoint
    from pp_linopf.studies.siting import run_siting
    from pp_linopf.studies.sizing import run_sizing
    from pp_linopf.studies.three_phase import run_opf_3ph, run_pf_3ph

__version__ = "0.1.0"

__all__ = [
    "SOCP",
    "Analytical",
    "Candidates",
    "ExactBranchFlow",
    "Infeasible",
    "InvalidInput",
    "IterativeLDF",
    "LinDistFlow",
    "LinopfWarning",
    "ModifiedDistFlow",
    "PiecewiseLDF",
    "Quadratic",
    "QuadraticDistFlow",
    "Rectangular",
    "SolverFailed",
    "Successive",
    "add_limits",
    "apply_setpoints",
    "build_model",
    "make_controllable",
    "networks",
    "plotting",
    "profiles_from_controllers",
    "run_capability_area",
    "run_capability_areas",
    "run_hosting_capacity",
    "run_multiperiod",
    "run_operating_envelopes",
    "run_opf",
    "run_opf_3ph",
    "run_pf",
    "run_pf_3ph",
    "run_pf_series",
    "run_reconfiguration",
    "run_setpoint",
    "run_siting",
    "run_sizing",
    "verify",
]


# Modules load on first use, so that a program pays only for the studies that it runs.
_HOMES = {
    "errors": ("Infeasible", "InvalidInput", "LinopfWarning", "SolverFailed"),
    "models.conic": ("SOCP", "QuadraticDistFlow"),
    "models.lindistflow": ("LinDistFlow",),
    "models.modified_distflow": ("ModifiedDistFlow",),
    "models.nonconvex": ("ExactBranchFlow", "Rectangular"),
    "models.piecewise": ("IterativeLDF", "PiecewiseLDF"),
    "models.quadratic": ("Analytical", "Quadratic"),
    "models.successive": ("Successive",),
    "preparing": ("add_limits", "make_controllable"),
    "reading.const_controls": ("profiles_from_controllers",),
    "reading.sites": ("Candidates",),
    "results.setpoints": ("apply_setpoints",),
    "checking.verify": ("verify",),
    "studies.capability": ("run_capability_area", "run_capability_areas"),
    "studies.envelopes": ("run_operating_envelopes",),
    "studies.hosting": ("run_hosting_capacity",),
    "studies.multiperiod": ("run_multiperiod",),
    "studies.opf": ("build_model", "run_opf", "run_pf"),
    "studies.pf_series": ("run_pf_series",),
    "studies.reconfiguration": ("run_reconfiguration",),
    "studies.setpoint": ("run_setpoint",),
    "studies.siting": ("run_siting",),
    "studies.sizing": ("run_sizing",),
    "studies.three_phase": ("run_opf_3ph", "run_pf_3ph"),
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

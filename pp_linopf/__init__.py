"""Linear and conic optimal power flow for pandapower nets."""

from importlib import import_module
from typing import Any

from pp_linopf.errors import Infeasible, InvalidInput, LinopfWarning, SolverFailed
from pp_linopf.models.conic import SOCP, QuadraticDistFlow
from pp_linopf.models.lindistflow import LinDistFlow
from pp_linopf.models.modified_distflow import ModifiedDistFlow
from pp_linopf.models.nonconvex import ExactBranchFlow, Rectangular
from pp_linopf.models.piecewise import IterativeLDF, PiecewiseLDF
from pp_linopf.models.quadratic import Analytical, Quadratic
from pp_linopf.models.successive import Successive
from pp_linopf.reading.sites import Candidates
from pp_linopf.results.setpoints import apply_setpoints
from pp_linopf.results.verify import verify
from pp_linopf.studies.capability import run_capability_area, run_capability_areas
from pp_linopf.studies.envelopes import run_operating_envelopes
from pp_linopf.studies.hosting import run_hosting_capacity
from pp_linopf.studies.multiperiod import run_multiperiod
from pp_linopf.studies.opf import build_model, run_opf, run_pf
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
    "apply_setpoints",
    "build_model",
    "networks",
    "plotting",
    "run_capability_area",
    "run_capability_areas",
    "run_hosting_capacity",
    "run_multiperiod",
    "run_operating_envelopes",
    "run_opf",
    "run_opf_3ph",
    "run_pf",
    "run_pf_3ph",
    "run_reconfiguration",
    "run_setpoint",
    "run_siting",
    "run_sizing",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in ("networks", "plotting"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

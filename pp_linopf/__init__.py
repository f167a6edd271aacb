"""Linear and conic optimal power flow for pandapower nets."""

from importlib import import_module
from typing import Any

from pp_linopf.errors import Infeasible, InvalidInput, LinopfWarning, SolverFailed
from pp_linopf.models.lindistflow import LinDistFlow
from pp_linopf.models.modified_distflow import ModifiedDistFlow
from pp_linopf.models.successive import Successive
from pp_linopf.results.setpoints import apply_setpoints
from pp_linopf.results.verify import verify
from pp_linopf.studies.opf import build_model, run_opf, run_pf
from pp_linopf.studies.reconfiguration import run_reconfiguration

__version__ = "0.1.0"

__all__ = [
    "Infeasible",
    "InvalidInput",
    "LinDistFlow",
    "LinopfWarning",
    "ModifiedDistFlow",
    "SolverFailed",
    "Successive",
    "apply_setpoints",
    "build_model",
    "networks",
    "plotting",
    "run_opf",
    "run_pf",
    "run_reconfiguration",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in ("networks", "plotting"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Choosing switch states."""

from pp_linopf.studies.reconfiguration.run import ReconfigurationResult  # noqa: F401

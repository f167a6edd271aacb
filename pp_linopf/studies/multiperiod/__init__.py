"""Operation over time."""

from pp_linopf.studies.multiperiod.run import MultiperiodResult  # noqa: F401

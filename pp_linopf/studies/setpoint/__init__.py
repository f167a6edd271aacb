"""The dispatch that comes nearest to a requested exchange."""

from pp_linopf.studies.setpoint.run import SetpointResult  # noqa: F401

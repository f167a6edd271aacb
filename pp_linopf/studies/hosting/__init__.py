"""How much more generation or load each bus can take."""

from pp_linopf.studies.hosting.run import HostingResult  # noqa: F401

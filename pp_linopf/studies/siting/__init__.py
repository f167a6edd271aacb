"""Where to build: an outer loop over sets of buses, around sizing."""

from pp_linopf.studies.siting.run import SitingResult  # noqa: F401

"""The P-Q area that a grid can offer at its ext_grids."""

from pp_linopf.studies.capability.run import CapabilityAreas, CapabilityResult  # noqa: F401

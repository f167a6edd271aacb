"""How much PV and storage to build."""

from pp_linopf.studies.sizing.run import SizingResult  # noqa: F401

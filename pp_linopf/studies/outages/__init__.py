"""Planning for outages: restoration after a fault, and all contingencies of a net."""

from pp_linopf.studies.outages.run import ContingencyResult, RestorationResult  # noqa: F401

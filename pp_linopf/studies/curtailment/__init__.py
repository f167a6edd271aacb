"""How much energy the controllable generation loses over a year, and to which limits."""

from pp_linopf.studies.curtailment.run import CurtailmentResult  # noqa: F401

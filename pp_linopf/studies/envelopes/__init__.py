"""Export and import limits within which connections may do as they like."""

from pp_linopf.studies.envelopes.run import EnvelopeResult  # noqa: F401

"""Power flows over time."""

from pp_linopf.studies.pf_series.run import SeriesResult  # noqa: F401

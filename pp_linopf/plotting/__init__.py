"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the axis."""

from pp_linopf.plotting.maps import plot_switching

__all__ = ["plot_switching"]

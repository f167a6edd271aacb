"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the axis."""

from pp_linopf.plotting.flexibility import plot_capability_area, plot_capability_areas
from pp_linopf.plotting.maps import plot_capacity_map, plot_lost_load, plot_switching
from pp_linopf.plotting.offers import plot_offers
from pp_linopf.plotting.phases import plot_phase_voltages
from pp_linopf.plotting.planning import plot_front, plot_ranking
from pp_linopf.plotting.plans import plot_plan, plot_plan_costs
from pp_linopf.plotting.rollouts import plot_fleet, plot_risk
from pp_linopf.plotting.schedules import plot_envelopes, plot_schedule, plot_soc, plot_voltage_band
from pp_linopf.plotting.year import plot_duration_curve, plot_heat_map

__all__ = [
    "plot_capability_area",
    "plot_capability_areas",
    "plot_capacity_map",
    "plot_duration_curve",
    "plot_envelopes",
    "plot_fleet",
    "plot_front",
    "plot_heat_map",
    "plot_lost_load",
    "plot_offers",
    "plot_phase_voltages",
    "plot_plan",
    "plot_plan_costs",
    "plot_ranking",
    "plot_risk",
    "plot_schedule",
    "plot_soc",
    "plot_switching",
    "plot_voltage_band",
]

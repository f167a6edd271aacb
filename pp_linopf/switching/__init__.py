"""Choosing a radial topology. Knows no pandapower."""

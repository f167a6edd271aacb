"""Choosing a radial topology. Independent of pandapower."""

"""Checking a result against pandapower's own power flow."""

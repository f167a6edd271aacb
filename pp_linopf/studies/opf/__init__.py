"""One operating point: power flow and optimal power flow."""

"""Following the net's controllers: in power flows, over time, and around an optimisation."""

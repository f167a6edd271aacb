"""The grid as frozen arrays on a 1 MVA base. Knows no pandapower."""

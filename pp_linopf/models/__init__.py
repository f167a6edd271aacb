"""Network formulations: arrays in, rows out. Knows no pandapower."""

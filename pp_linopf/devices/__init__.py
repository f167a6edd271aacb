"""What can be decided and what must hold, written once for all models. Knows no pandapower."""

"""From a pandapower net to a Grid: every column is read and checked here, and the net is never written."""

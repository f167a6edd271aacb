"""Least-cost grid reinforcement. `run.py` has the recipe, and `search.py` the method."""

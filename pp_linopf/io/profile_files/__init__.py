"""Profiles from CSV files and workbooks, as utilities export them. `frames.py` has the recipe for one table."""

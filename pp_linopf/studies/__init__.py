"""A folder for each study, with its `run_*` and its result in `run.py`.

Pickled results look for their class in the folder itself, so each `__init__.py` must go on naming it.
"""

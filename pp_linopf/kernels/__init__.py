"""Compiled loops that work on eight steps at once. This is the only package that imports numba.

Import its modules inside the function that needs them, so that a single OPF never waits for them.
"""

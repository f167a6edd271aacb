"""Unbalanced grids: one operating point, or a horizon."""

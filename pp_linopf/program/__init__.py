"""Optimisation programs as named blocks of arrays. Knows no solver and no power system."""

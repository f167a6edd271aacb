"""Curtailing generation, step by step, where it breaks a limit."""

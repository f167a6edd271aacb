"""Searches that several studies share."""

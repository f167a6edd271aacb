"""Profiles, their times, and the vehicles' charging sessions."""

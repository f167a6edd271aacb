"""A primal-dual interior point method whose vector axis is the steps of a horizon. `iteration.py` is its main loop."""

"""Power flows and optimal schedules over many steps."""

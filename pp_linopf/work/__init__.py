"""Independent pieces of work: their workers, their progress and their failures."""

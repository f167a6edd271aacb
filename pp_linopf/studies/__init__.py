"""One file for each family of `run_*`, with its result class."""

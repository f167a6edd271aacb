"""One short recipe for each `run_*`, and the assembly and solving that they share."""

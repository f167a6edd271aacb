"""From a solution to result tables, and from those back into the net."""

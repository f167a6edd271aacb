"""Back ends for convex programs, and the drivers built on them. Knows no power system."""

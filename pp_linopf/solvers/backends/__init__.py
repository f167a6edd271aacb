"""Back ends solve one convex or mixed-integer program in standard form. There is a file for each solver."""

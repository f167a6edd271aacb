"""The kinds of limit that a grid has, and how an operating point stands to them."""

"""The kinds of limit that a grid has, and by how much an operating point meets or violates them."""

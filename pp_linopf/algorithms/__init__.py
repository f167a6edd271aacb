"""What studies do beyond one solve: boundary tracing, worst corners, rolling windows, site and tree search."""

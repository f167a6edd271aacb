"""The net's element tables, as the arrays of a grid."""

"""What is left of a grid after a fault, and how to supply it again."""

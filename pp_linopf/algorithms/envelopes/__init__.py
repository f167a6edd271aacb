"""Export and import limits within which connections may do as they like."""

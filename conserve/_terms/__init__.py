"""Functions that are linear in their coefficients, and their formulas."""

"""Price elasticity from booking counts."""
